"""Recipes that are fitted in one go, with no steps and no optimiser. Configs name one as they do a method."""

from jiqa.methods.fitted.brisque import SupportVectorRegression
from jiqa.methods.fitted.fitter import Fitter
from jiqa.methods.fitted.niqe import PristineFit
from jiqa.methods.fitted.photo import FaultFit, PhotoRidge
from jiqa.support.records import tag_of

_BUILT_IN = (FaultFit, PhotoRidge, PristineFit, SupportVectorRegression)
FITTERS: dict[str, type[Fitter]] = {tag_of(fitter): fitter for fitter in _BUILT_IN}
