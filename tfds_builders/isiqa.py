from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree

_PANORAMAS_PER_SCENE = (9, 12, 12, 11, 11, 11, 12, 8, 10, 7, 9, 10, 9, 11, 10, 6, 9, 10, 12, 12, 13, 8, 9, 12, 12, 9)


class Isiqa(IqaBuilder):
    """ISIQA: 264 stitched panoramas of 26 scenes, with MOS from 0 to 100.

    The archive does not record scenes. They come from another project's loader, and agree with the one example of each
    scene on the authors' page. The views that were stitched are not aligned references, and are left out.
    """

    HOMEPAGE = "https://pavancm.github.io/stitched-qa/"
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        f"Ask for the password through the form linked from {HOMEPAGE}, download "
        "http://ece.iisc.ac.in/~rajivs/databases/isiqa_release.zip, unpack it with `7z x isiqa_release.zip`, and name "
        "the folder."
    )
    TERMS = "Free for researchers, who are asked to cite the paper. Nothing is said of passing it on."
    CITATION = """@article{madhusudana2019subjective,
  author = {Madhusudana, P. C. and Soundararajan, R.},
  title = {Subjective and Objective Quality Assessment of Stitched Images for Virtual Reality},
  journal = {IEEE Transactions on Image Processing}, volume = {28}, number = {11}, pages = {5620--5635}, year = {2019}
}"""
    count = 264
    scale = (0, 100)

    def entries(self, tree: Tree) -> Iterator[Entry]:
        tree.enter("MOS.txt", self.name)
        last_of_scene = list(accumulate(_PANORAMAS_PER_SCENE))
        for number, (mos,) in enumerate(tree.words("MOS.txt"), start=1):
            yield Entry(f"stitched_images/{number}.jpg", str(bisect_left(last_of_scene, number) + 1), float(mos))
