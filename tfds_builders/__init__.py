"""Image-quality databases as TFDS datasets. Importing this registers them; it needs neither jiqa nor TensorFlow."""

from tfds_builders.archives import DatabaseError
from tfds_builders.builder import IqaBuilder
from tfds_builders.clive import Clive
from tfds_builders.csiq import Csiq
from tfds_builders.isiqa import Isiqa
from tfds_builders.kadid10k import Kadid10k
from tfds_builders.koniq10k import Koniq10k
from tfds_builders.live import Live
from tfds_builders.live_md import LiveMd
from tfds_builders.places365 import Places365
from tfds_builders.tid import Tid2008, Tid2013
from tfds_builders.waterloo import Waterloo

BUILDERS: dict[str, type[IqaBuilder]] = {
    builder.name: builder
    for builder in (Live, LiveMd, Csiq, Tid2008, Tid2013, Clive, Kadid10k, Koniq10k, Isiqa, Waterloo, Places365)
}

__all__ = ["BUILDERS", "DatabaseError"]
