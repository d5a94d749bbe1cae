import dataclasses
import math
from collections.abc import Iterator
from typing import ClassVar

import tensorflow_datasets as tfds

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree

# Folder, distortion and files, in the order that the score arrays join them.
_FOLDERS = (
    ("jp2k", "jpeg2000", 227),
    ("jpeg", "jpeg", 233),
    ("wn", "noise", 174),
    ("gblur", "blur", 174),
    ("fastfading", "fast_fading", 174),
)
LIVE_TERMS = (
    "Free to use, change and pass on, if the University of Texas notice in its readme goes with every copy and "
    "publications acknowledge LIVE and the Center for Perceptual Systems."
)


@dataclasses.dataclass(eq=False)
class LiveConfig(tfds.core.BuilderConfig):
    realigned: bool = False
    with_references: bool = False


class Live(IqaBuilder):
    """LIVE release 2: 779 distorted images of 29 references, with DMOS from about 0 to 100; lower is better.

    Its folders also hold 203 copies of the references, scored 0, which raise correlations when kept. The original and
    the realigned DMOS rank the images differently. `level` is the parameter in info.txt.
    """

    BUILDER_CONFIGS: ClassVar = [
        LiveConfig(
            name=scores + "_with_references" * copies,
            description=f"The {scores} DMOS, {'with' if copies else 'without'} the copies of the references.",
            realigned=scores == "realigned",
            with_references=copies,
        )
        for scores in ("original", "realigned")
        for copies in (False, True)
    ]
    HOMEPAGE = "https://live.ece.utexas.edu/research/quality/subjective.htm"
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        f"Ask for the password through the form at {HOMEPAGE}, download databaserelease2.zip from "
        "https://utexas.box.com/v/databaserelease2, unpack it with `7z x databaserelease2.zip`, and name the folder. "
        "For the realigned scores, put https://live.ece.utexas.edu/research/quality/release2/dmos_realigned.mat in or "
        "beside it."
    )
    TERMS = f"{LIVE_TERMS} Nine pictures belong to Visual Delights Inc., whose consent any use outside it needs."
    CITATION = """@article{sheikh2006statistical,
  author = {Sheikh, H. R. and Sabir, M. F. and Bovik, A. C.},
  title = {A Statistical Evaluation of Recent Full Reference Image Quality Assessment Algorithms},
  journal = {IEEE Transactions on Image Processing}, volume = {15}, number = {11}, pages = {3440--3451}, year = {2006}
}
@misc{sheikh2005live,
  author = {Sheikh, H. R. and Wang, Z. and Cormack, L. and Bovik, A. C.},
  title = {{LIVE} Image Quality Assessment Database Release 2}
}"""
    COMPANIONS = ("dmos_realigned.mat",)
    scale = (100, 0)

    @property
    def count(self) -> int:  # type: ignore[override]
        return 982 if self.builder_config.with_references else 779

    def entries(self, tree: Tree) -> Iterator[Entry]:
        tree.enter("refnames_all.mat", "databaserelease2")
        # info.txt names references too, but one of its lines is wrong.
        references = tree.matlab("refnames_all.mat", "refnames_all")
        if self.builder_config.realigned:
            variables = ("dmos_new", "dmos_std", "orgs")
            scores, stds, copies = (tree.matlab("dmos_realigned.mat", name, anywhere=True) for name in variables)
        else:
            scores, copies = (tree.matlab("dmos.mat", name) for name in ("dmos", "orgs"))
            stds = [math.nan] * len(scores)
        files = [
            (f"{folder}/img{number}.bmp", distortion, levels.get(f"img{number}.bmp", math.nan))
            for folder, distortion, count in _FOLDERS
            for levels in [_parameters(tree, folder)]
            for number in range(1, count + 1)
        ]
        for file, reference, score, std, is_copy in zip(files, references, scores, stds, copies, strict=True):
            name, distortion, level = file
            if self.builder_config.with_references or not is_copy:
                scene = reference.rpartition(".")[0]
                yield Entry(name, scene, float(score), std, f"refimgs/{reference}", distortion, level)


def _parameters(tree: Tree, folder: str) -> dict[str, float]:
    """By file name, since two of the lists are out of order."""
    info = f"{folder}/info.txt"
    return {name.lower(): float(value) for _, name, value in tree.words(info)} if tree.find(info) else {}
