"""deepIQA's DIQaM and WaDIQaM: Chainer's HDF5 files, such as nr_live_weighted.model."""

from pathlib import Path

import h5py

from jiqa.datasets.dataset import LabelScale, TrainingData
from jiqa.images.policy import CropPolicy
from jiqa.models.architecture import Architecture, NetworkOptions
from jiqa.models.weights.layers import RAW_VALUES, Layer, as_variables, reflected, word_in_name
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput, Weighted
from jiqa.support.errors import InputError

POOLINGS = ("weighted", "patchwise")
_CROP = 32
_FUSED_WIDTH = 3 * 512
_MOST_VALUES = 10**7  # in a layer; the largest has 2.4 million
_NAMES = {
    **{f"conv{1 + number // 2}_{1 + number % 2}": [f"conv{1 + number}"] for number in range(10)},
    **{"dense1": ["fc1"], "dense_out": ["fc2"], "weight1": ["fc1_a"], "weight_out": ["fc2_a"]},
}


def read_deepiqa(file: Path, pooling: str = "") -> Model:
    """Its output is on the scale of LIVE's DMOS, whichever database it was trained on."""
    layers = _read_layers(file)
    full_reference = "fc1" in layers and layers["fc1"].weight.shape[-1:] == (_FUSED_WIDTH,)
    pooling = pooling or word_in_name(file, POOLINGS)
    if not pooling and "fc1_a" in layers and not full_reference:
        raise InputError(
            f"{file}: both kinds of no-reference model hold a weight head, and its name does not say whether that was "
            "trained. Add --pooling weighted or --pooling patchwise."
        )
    weighted = pooling == "weighted" if pooling else "fc1_a" in layers
    architecture = Architecture("diqam", file.name, _CROP, preprocessing=RAW_VALUES)
    options: NetworkOptions = {"weighted": weighted, "full_reference": full_reference}
    variables = as_variables(file, layers, _NAMES, architecture.build(**options), _CROP)
    databases = {"live": ("live",), "tid": ("tid2013",)}.get(word_in_name(file, ("live", "tid")), ())
    return Model(
        architecture=architecture,
        variables=reflected(variables),
        readout=Weighted() if weighted else FirstOutput(),
        policy=CropPolicy(placement="grid"),
        scale=LabelScale(0.0, 100.0),
        options=options,
        training_data=TrainingData(databases, databases),
    )


def _read_layers(file: Path) -> dict[str, Layer]:
    def is_plain(group: h5py.Group, name: str) -> bool:
        """Numbers that are in this file. HDF5 can also point to other files."""
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or not isinstance(
            values := group[name], h5py.Dataset
        ):
            return False
        return values.dtype.kind == "f" and values.size <= _MOST_VALUES and not (values.external or values.is_virtual)

    try:
        with h5py.File(file, "r", locking=False) as stored:
            groups = {
                name: stored[name] for name in stored if isinstance(stored.get(name, getlink=True), h5py.HardLink)
            }
            return {
                name: Layer(group["W"][()], group["b"][()])
                for name, group in groups.items()
                if isinstance(group, h5py.Group) and is_plain(group, "W") and is_plain(group, "b")
            }
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{file} is not a whole HDF5 file, as deepIQA's are ({error}). Download it again.") from error
