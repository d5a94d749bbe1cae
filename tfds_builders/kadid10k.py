from collections.abc import Iterator
from typing import ClassVar

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree

# In the order of the database's numbers.
_TYPES = """blur lens_blur motion_blur colour_diffusion colour_shift colour_quantization desaturation oversaturation
jpeg2000 jpeg noise colour_noise impulse_noise multiplicative_noise denoising brighten darken mean_shift jitter
pattern_noise pixelate quantization blocks sharpen contrast""".split()  # noqa: SIM905


class Kadid10k(IqaBuilder):
    """KADID-10k: 81 references with 25 distortions at 5 levels, and scores from 1 to 5.

    Its `dmos` is higher for better images, and its `var` is a standard deviation. The levels of mean_shift and
    contrast are mildest in the middle.
    """

    HOMEPAGE = "https://database.mmsp-kn.de/kadid-10k-database.html"
    URLS: ClassVar = {"kadid10k.zip": "https://datasets.vqa.mmsp-kn.de/archives/kadid10k.zip"}
    MANUAL_DOWNLOAD_INSTRUCTIONS = f"Download kadid10k.zip from {HOMEPAGE}, and name the zip or its unpacked folder."
    TERMS = "Offered to researchers. Accounts of its licence differ (none, or CC BY 4.0): check its home page."
    CITATION = """@inproceedings{lin2019kadid,
  author = {Lin, H. and Hosu, V. and Saupe, D.},
  title = {{KADID-10k}: A Large-scale Artificially Distorted {IQA} Database},
  booktitle = {QoMEX}, year = {2019}
}"""
    count = 10125
    scale = (1, 5)

    def entries(self, tree: Tree) -> Iterator[Entry]:
        tree.enter("dmos.csv", "kadid")
        for row in tree.table("dmos.csv"):
            scene, kind, level = row["dist_img"].lower().removesuffix(".png").split("_")
            image, reference = f"images/{row['dist_img']}", f"images/{row['ref_img']}"
            yield Entry(
                image, scene, float(row["dmos"]), float(row["var"]), reference, _TYPES[int(kind) - 1], int(level)
            )
