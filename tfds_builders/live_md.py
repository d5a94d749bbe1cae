import re
from collections.abc import Iterator

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.live import LIVE_TERMS
from tfds_builders.tree import Tree


class LiveMd(IqaBuilder):
    """LIVE Multiply Distorted: 450 DMOS from 0 to 100, lower is better, for images of 15 references.

    Part 1 is blur followed by JPEG, and part 2 blur followed by noise. The 45 images with blur alone were rated in
    both parts, and appear twice. With two distortions, `level` has a digit for each.
    """

    HOMEPAGE = "https://live.ece.utexas.edu/research/Quality/live_multidistortedimage.html"
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        f"Ask for the password through the form at {HOMEPAGE}, download LIVEmultidistortiondatabase.rar from there, "
        "unpack it with `unrar x LIVEmultidistortiondatabase.rar`, and name the folder."
    )
    TERMS = LIVE_TERMS
    CITATION = """@inproceedings{jayaraman2012objective,
  author = {Jayaraman, D. and Mittal, A. and Moorthy, A. K. and Bovik, A. C.},
  title = {Objective Quality Assessment of Multiply Distorted Images},
  booktitle = {Asilomar Conference on Signals, Systems and Computers}, pages = {1693--1697}, year = {2012}
}"""
    count = 450
    scale = (100, 0)

    def entries(self, tree: Tree) -> Iterator[Entry]:
        tree.enter("Part 1/Scores.mat", "release")
        for part, folder in (("Part 1", "blurjpeg"), ("Part 2", "blurnoise")):
            variables = ("distimgs", "refimgs", "ref4dist")
            names, references, numbers = (tree.matlab(f"{part}/Imagelists.mat", name) for name in variables)
            scores = tree.matlab(f"{part}/Scores.mat", "DMOSscores")
            for name, number, score in zip(names, numbers, scores, strict=True):
                reference = references[int(number) - 1]
                kinds, levels = zip(*re.findall(r"_(blur|jpeg|noise)(\d)", name.lower()), strict=True)
                yield Entry(
                    f"{part}/{folder}/{name}",
                    scene=reference.rpartition(".")[0],
                    score=float(score),
                    reference=f"{part}/{folder}/{reference}",
                    distortion="_".join(kinds),
                    level=float("".join(levels)),
                )
