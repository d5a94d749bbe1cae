from collections.abc import Iterator

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree


class Clive(IqaBuilder):
    """LIVE In the Wild: 1,162 photographs with real camera faults, and crowdsourced MOS from 0 to 100.

    The seven pictures that the raters practised on are left out.
    """

    HOMEPAGE = "https://live.ece.utexas.edu/research/ChallengeDB/index.html"
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Download ChallengeDB_release.zip from https://utexas.app.box.com/v/ChallengeDB-release, and name the zip or "
        "its unpacked folder."
    )
    TERMS = (
        "Free to use, change and pass on, if the notice in its README.txt goes with every copy and publications "
        "acknowledge LIVE at the University of Texas at Austin."
    )
    CITATION = """@article{ghadiyaram2016massive,
  author = {Ghadiyaram, D. and Bovik, A. C.},
  title = {Massive Online Crowdsourced Study of Subjective and Objective Picture Quality},
  journal = {IEEE Transactions on Image Processing}, volume = {25}, number = {1}, pages = {372--387}, year = {2016}
}"""
    count = 1162
    scale = (0, 100)

    def entries(self, tree: Tree) -> Iterator[Entry]:
        tree.enter("Data/AllMOS_release.mat", "challenge")
        variables = ("AllImages_release", "AllMOS_release", "AllStdDev_release")
        for name, mos, std in zip(*(tree.matlab(f"Data/{name}.mat", name) for name in variables), strict=True):
            if not name.startswith("t"):
                yield Entry(f"Images/{name}", scene=name, score=mos, std=std)
