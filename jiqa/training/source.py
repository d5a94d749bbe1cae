"""Where crops are cut: on the devices, from an atlas that each holds, or on the host. Both give the same batch."""

import logging
import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jiqa.datasets.atlas import Atlas, cut_from_atlas
from jiqa.parts.sampler import Crops, Sampler
from jiqa.support import hosts
from jiqa.support.devices import device_profile
from jiqa.training.batch import Inputs
from jiqa.training.repeat import Repeat

log = logging.getLogger(__name__)
FeedChoice: TypeAlias = Literal["auto", "device", "host"]


class CropSource:
    """With an atlas, the host sends only corners."""

    def __init__(self, sampler: Sampler, atlas: Atlas | None = None, on_devices: Any = None) -> None:
        self._store = sampler.store
        self.size = sampler.size
        self._atlas = atlas
        self.on_devices = on_devices

    @property
    def streams(self) -> bool:
        return self._atlas is None

    def inputs(self, crops: Crops) -> Inputs:
        """On the host: what to send for these crops."""
        references = None if crops.reference is None else self._locate_or_cut(crops.reference, crops.corner)
        return Inputs(self._locate_or_cut(crops.image, crops.corner), references, crops.distortion, crops.level)

    def with_pixels(self, on_devices: Any, inputs: Inputs) -> Inputs:
        """On the device: what was sent, as pixels."""
        if self.streams:
            return inputs
        corners = (inputs.images, inputs.references)
        images, references = jax.tree.map(lambda each: cut_from_atlas(on_devices, each, self.size), corners)
        return inputs._replace(images=images, references=references)

    def close(self) -> None:
        """Give the devices' memory to the next stage."""
        if self.on_devices is not None:
            self.on_devices.delete()

    def _locate_or_cut(self, images: np.ndarray, corners: np.ndarray) -> np.ndarray:
        return self._atlas.locate(images, corners) if self._atlas else self._store.cut(images, corners, self.size)


def open_source(choice: FeedChoice, repeats: Sequence[Repeat], devices: Mesh) -> CropSource:
    """Open the source of crops that all repeats share."""
    name, sampler = repeats[0].stage_name, repeats[0].sampler
    atlas, reason = choose_atlas(choice, repeats, devices, _room_on(devices))
    # The hosts' devices may differ in their room.
    if hosts.from_all(np.array([atlas is None])).any():
        log.info("%s: crops are cut on the host (%s).", name, reason)
        return CropSource(sampler)
    assert atlas
    log.info("%s: crops are cut on the device (%s).", name, reason)
    with hosts.failing_together():
        pixels = atlas.pixels()
    everywhere = NamedSharding(devices, PartitionSpec())
    return CropSource(sampler, atlas, jax.make_array_from_process_local_data(everywhere, pixels))


def choose_atlas(choice: FeedChoice, repeats: Sequence[Repeat], devices: Mesh, room: float) -> tuple[Atlas | None, str]:
    """The atlas, if one is to be used, and why."""
    if choice == "host":
        return None, "config.feed is host"
    held_out = [repeat.held_out.crops for repeat in repeats if repeat.held_out]
    numbers = [repeat.sampler.images for repeat in repeats]
    numbers += [each.ravel() for crops in held_out for each in (crops.image, crops.reference) if each is not None]
    images = np.unique(np.concatenate(numbers))
    atlas = Atlas(repeats[0].sampler.store, images, tiled=device_profile(devices).tiled_atlas)
    size = f"{len(images):,} images take {math.prod(atlas.shape) / 1e9:.2f} GB"
    if choice == "device":
        return atlas, size
    if math.prod(atlas.shape) > room:
        return None, f"{size}, and a device has {room / 1e9:.1f} GB for them"
    if repeats[0].crops_per_step * sum(repeat.steps for repeat in repeats) < len(images):
        return None, f"it needs only some of {len(images):,} images"
    return atlas, size


def _room_on(devices: Mesh) -> float:
    local = devices.local_devices
    profile = device_profile(devices)
    if profile.atlas_bytes_per_host is not None:
        return profile.atlas_bytes_per_host / len(local)
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in local]
    return float(profile.atlas_share_of_memory * min(limits))
