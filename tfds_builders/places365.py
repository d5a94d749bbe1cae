from collections.abc import Iterator, Mapping
from typing import ClassVar

import tensorflow_datasets as tfds

from tfds_builders.builder import Entry, IqaBuilder
from tfds_builders.tree import Tree


class Places365(IqaBuilder):
    """The 36,500 validation photographs of Places365, as unscored sources."""

    BUILDER_CONFIGS: ClassVar = [
        tfds.core.BuilderConfig(name="val_large", description="Large images of varying size."),
        tfds.core.BuilderConfig(name="val_256", description="Resized to 256x256."),
    ]
    HOMEPAGE = "http://places2.csail.mit.edu/"
    URLS: ClassVar = {
        f"{name}.tar": f"https://data.csail.mit.edu/places/places365/{name}.tar" for name in ("val_large", "val_256")
    }
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        f"Download val_large.tar (or val_256.tar, for places365/val_256) through the form at {HOMEPAGE}, and name the "
        "tar or the folder that it is unpacked into."
    )
    TERMS = "For research. The pictures remain their owners' property."
    CITATION = """@article{zhou2017places,
  author = {Zhou and Lapedriza and Khosla and Oliva and Torralba},
  title = {Places: A 10 Million Image Database for Scene Recognition},
  journal = {IEEE Transactions on Pattern Analysis and Machine Intelligence}, year = {2017}
}"""
    count = 36500

    def urls(self) -> Mapping[str, str]:
        archive = f"{self.builder_config.name}.tar"
        return {archive: self.URLS[archive]}

    def entries(self, tree: Tree) -> Iterator[Entry]:
        folder = self.builder_config.name
        return (Entry(f"{folder}/Places365_val_{i:08d}.jpg", scene=f"{i:08d}") for i in range(1, self.count + 1))
