import dataclasses
from collections.abc import Iterator, Mapping
from typing import ClassVar

import tensorflow_datasets as tfds

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree

_SIZES = ("1024x768", "512x384")
_WITH_SETS, _WITH_COUNTS = "koniq10k_distributions_sets.csv", "koniq10k_scores_and_distributions.csv"
_SETS_URL = (
    f"https://raw.githubusercontent.com/subpic/koniq/1c271570ac83aeb6aa8e7ff25449f3299b0d2e53/metadata/{_WITH_SETS}"
)
_SPLITS = {"training": "train", "validation": "validation", "test": "test", "": ""}


@dataclasses.dataclass(eq=False)
class KoniqConfig(tfds.core.BuilderConfig):
    size: str = _SIZES[0]
    rescaled: bool = False


class Koniq10k(IqaBuilder):
    """KonIQ-10k: 10,073 photographs with real faults, and crowdsourced scores; higher is better.

    The score is the mean grade from 1 to 5, or in the `_rescaled` variants the authors' score from 0 to 100, which is
    not a function of it. `std` is always on the scale of grades. The official split needs the authors' list of sets.
    """

    BUILDER_CONFIGS: ClassVar = [
        KoniqConfig(
            name=size + "_rescaled" * rescaled,
            description=f"Images of {size}, with {'the rescaled score' if rescaled else 'the mean grade'}.",
            size=size,
            rescaled=rescaled,
        )
        for size in _SIZES
        for rescaled in (False, True)
    ]
    HOMEPAGE = "https://database.mmsp-kn.de/koniq-10k-database.html"
    URLS: ClassVar = {
        _WITH_SETS: _SETS_URL,
        **{f"koniq10k_{size}.zip": f"https://datasets.vqa.mmsp-kn.de/archives/koniq10k_{size}.zip" for size in _SIZES},
    }
    COMPANIONS = (_WITH_SETS, _WITH_COUNTS, "koniq10k_scores_and_distributions.zip")
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        f"Download koniq10k_1024x768.zip from {HOMEPAGE} (or koniq10k_512x384.zip, for koniq10k/512x384) and "
        f"{_SETS_URL} into one folder, and name it."
    )
    TERMS = "No licence for the whole is known. The photographs come from YFCC100M, each under its own."
    CITATION = """@article{hosu2020koniq,
  author = {Hosu, V. and Lin, H. and Sziranyi, T. and Saupe, D.},
  title = {{KonIQ-10k}: An Ecologically Valid Database for Deep Learning of Blind Image Quality Assessment},
  journal = {IEEE Transactions on Image Processing}, volume = {29}, pages = {4041--4056}, year = {2020}
}"""
    count = 10073

    @property
    def scale(self) -> tuple[float, float]:  # type: ignore[override]
        return (0, 100) if self.builder_config.rescaled else (1, 5)

    def urls(self) -> Mapping[str, str]:
        return {name: self.URLS[name] for name in (_WITH_SETS, f"koniq10k_{self.builder_config.size}.zip")}

    def entries(self, tree: Tree) -> Iterator[Entry]:
        # The two files share column names but not meanings: c1 to c5 are shares in one, and counts in the other.
        for row in tree.table(_WITH_COUNTS if tree.find(_WITH_COUNTS) and not tree.find(_WITH_SETS) else _WITH_SETS):
            votes = {grade: float(row[f"c{grade}"]) for grade in range(1, 6)}
            mean_grade = sum(grade * count for grade, count in votes.items()) / sum(votes.values())
            yield Entry(
                f"{self.builder_config.size}/{row['image_name']}",
                scene=row["image_name"],
                score=float(row.get("MOS_zscore", row["MOS"])) if self.builder_config.rescaled else mean_grade,
                std=float(row["SD"]),
                split=_SPLITS[row.get("set", "")],
            )
