import io
import warnings
from collections.abc import Iterator
from typing import ClassVar

import openpyxl

from tfds_builders.archives import Member
from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree

# By the workbook's dst_idx: the distortion, its folder, and its token in file names.
_TYPES = {
    1: ("noise", "awgn", "AWGN"),
    2: ("jpeg", "jpeg", "JPEG"),
    3: ("jpeg2000", "jpeg2000", "jpeg2000"),
    4: ("pink_noise", "fnoise", "fnoise"),
    5: ("blur", "blur", "BLUR"),
    6: ("contrast", "contrast", "contrast"),
}


class Csiq(IqaBuilder):
    """CSIQ: 866 distorted images of 30 references, with DMOS from 0 to 1; lower is better.

    The 34 images of reduced contrast that have no score are left out.
    """

    HOMEPAGE = "https://s2.smu.edu/~eclarson/csiq.html"
    COMPANIONS = ("src_imgs.zip", "dst_imgs.zip", "csiq.DMOS.xlsx")
    URLS: ClassVar = {name: f"https://s2.smu.edu/~eclarson/csiq/{name}" for name in COMPANIONS}
    MANUAL_DOWNLOAD_INSTRUCTIONS = f"Download {', '.join(COMPANIONS)} from {HOMEPAGE} into one folder, and name it."
    TERMS = "No licence is stated. Ask its authors before any use beyond research."
    CITATION = """@article{larson2010most,
  author = {Larson, E. C. and Chandler, D. M.},
  title = {Most Apparent Distortion: Full-Reference Image Quality Assessment and the Role of Strategy},
  journal = {Journal of Electronic Imaging}, volume = {19}, number = {1}, pages = {011006}, year = {2010}
}"""
    count = 866
    scale = (1, 0)

    def entries(self, tree: Tree) -> Iterator[Entry]:
        with warnings.catch_warnings(action="ignore"):  # of the workbook's charts and extensions
            workbook = openpyxl.load_workbook(io.BytesIO(tree.read("csiq.DMOS.xlsx")), data_only=True)
        sheet = workbook["all_by_image"] if len(workbook.sheetnames) > 1 else workbook.worksheets[0]
        rows = list(sheet.iter_rows(values_only=True))
        header = next(row for row in rows if "dst_idx" in row)
        for values in rows[rows.index(header) + 1 :]:
            row = dict(zip(header, values, strict=True))
            if row["image"] is not None:
                scene, level = str(row["image"]).removesuffix(".0"), int(row["dst_lev"])  # "1600" is stored as a number
                distortion, folder, token = _TYPES[int(row["dst_idx"])]
                name, reference = f"dst_imgs/{folder}/{scene}.{token}.{level}.png", f"src_imgs/{scene}.png"
                yield Entry(name, scene, float(row["dmos"]), float(row["dmos_std"]), reference, distortion, level)

    def locate(self, tree: Tree, name: str) -> Member | None:
        """Copies differ in their folders, and the file names are unique."""
        return tree.find(name) or tree.find(name.rpartition("/")[2])
