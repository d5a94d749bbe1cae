"""One file for each paper. Configs name a method by its tag."""

from jiqa.methods.bspiqa import ScenePairs, SingleBranch
from jiqa.methods.diqam import PatchRegression
from jiqa.methods.pqr import Probabilistic
from jiqa.methods.rankiqa import Ranking, Regression
from jiqa.methods.rrlriqa import Listwise
from jiqa.parts.method import Method
from jiqa.support.records import tag_of
from jiqa.support.registry import Registry

_BUILT_IN = (Ranking, Regression, Listwise, PatchRegression, ScenePairs, SingleBranch, Probabilistic)
METHODS: Registry[type[Method]] = Registry("method", {tag_of(method): method for method in _BUILT_IN})
