"""RankIQA's VGG-16: Caffe's files, such as FT_live.caffemodel."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jiqa.datasets.dataset import LabelScale, TrainingData
from jiqa.datasets.demonstration import photographs
from jiqa.distortions import RECIPES
from jiqa.images.loading import load_image
from jiqa.images.policy import CropPolicy, centre
from jiqa.models.architecture import Architecture
from jiqa.models.variables import variable_shapes
from jiqa.models.weights.caffe import read_layers
from jiqa.models.weights.layers import RAW_VALUES, as_variables, reflected, word_in_name
from jiqa.scoring.model import Model
from jiqa.scoring.readouts import FirstOutput
from jiqa.support.errors import InputError

VARIANTS = ("ft_live", "ft_tid2013", "rank_live", "rank_tid2013")
_CROP = 224
_DENSE = {"dense1": "fc6", "dense2": "fc7", "dense_out": "fc8"}
_SCALE_PHOTOGRAPHS = 4


def read_rankiqa(file: Path, variant: str = "") -> Model:
    if not (variant := variant or word_in_name(file, VARIANTS)):
        raise InputError(
            f"{file}: the authors' four models differ in direction and scale, and its name does not say which it is. "
            f"Add --variant, with one of {', '.join(VARIANTS)}."
        )
    stage, _, database = variant.partition("_")
    architecture = Architecture("vgg16", file.name, _CROP, preprocessing=RAW_VALUES)
    network = architecture.build()
    theirs = {ours: _DENSE.get(ours, ours) for ours in variable_shapes(network, _CROP)["params"]}
    names = {ours: [name, f"{name}_m"] for ours, name in theirs.items()}  # they rename a layer to start it afresh
    variables = as_variables(file, read_layers(file), names, network, _CROP)
    first = variables["params"]["conv1_1"]
    first["kernel"] = first["kernel"][:, :, ::-1]  # from BGR
    seen = (database,) if stage == "ft" else ("waterloo",)
    model = Model(
        architecture=architecture,
        variables=reflected(variables) if database == "live" else variables,
        readout=FirstOutput(),
        policy=CropPolicy(crops=30),
        scale=LabelScale(0.0, 100.0 if database == "live" else 9.0),
        training_data=TrainingData(seen, seen),
    )
    return model if stage == "ft" else replace(model, scale=_scale_of_ranking(model, file, variant))


def _scale_of_ranking(model: Model, file: Path, variant: str) -> LabelScale:
    """A ranking model has no scale, so 100 is the mean of a few photographs, and 0 that of their worst distortions."""
    sources = [centre(load_image(e.image), _CROP) for e in photographs("").examples[:_SCALE_PHOTOGRAPHS]]
    rng = np.random.default_rng(0)
    damaged = [
        distortion(source, rng, len(distortion.strengths))
        for source, distortion in zip(sources, RECIPES["waterloo"], strict=True)
    ]
    best, worst = model.readout.score(model.batched()(np.stack(sources + damaged))).reshape(2, -1).mean(axis=1).tolist()
    if not worst < best:
        raise InputError(
            f"{file}, read as {variant}, scores severe distortions no lower than their sources, so it is not that "
            f"model. Give --variant, with one of {', '.join(VARIANTS)}."
        )
    return LabelScale(worst, best)
