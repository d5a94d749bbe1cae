"""Recipes that are fitted in one go, with no steps and no optimiser. Configs name one as they do a method."""

from jiqa.fitting.brisque import SupportVectorRegression
from jiqa.fitting.fitter import Fitter
from jiqa.fitting.niqe import PristineFit
from jiqa.fitting.photo import FaultFit, PhotoRidge
from jiqa.records import tag_of

_BUILT_IN = (FaultFit, PhotoRidge, PristineFit, SupportVectorRegression)
FITTERS: dict[str, type[Fitter]] = {tag_of(fitter): fitter for fitter in _BUILT_IN}
