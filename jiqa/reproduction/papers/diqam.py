from collections.abc import Mapping
from typing import Any

from jiqa.reproduction.cells import SHARED_TYPES, Cell, Item, Published, Table
from jiqa.reproduction.lab import Recipe
from jiqa.reproduction.plots import Curves, Logged, Maps, Series

_WITHIN = {"LIVE": Recipe("diqam:live_realigned"), "TID2013": Recipe("diqam:tid2013")}
_CLIVE = Recipe("diqam:clive")
_FROM_LIVE = Recipe("diqam:live_cross").but(data="live/realigned")
_FROM_TID2013 = Recipe("diqam:tid2013_cross").but(test_on=("csiq", "live/realigned"))
_FULL_REFERENCE = ("DIQaM-FR", "WaDIQaM-FR")
_NO_REFERENCE = ("DIQaM-NR", "WaDIQaM-NR")
_MODELS = (*_FULL_REFERENCE, *_NO_REFERENCE)
_METRICS = {"PSNR": "psnr", "SSIM": "ssim:downsample=true", "FSIMc": "fsim", "GMSD": "gmsd", "NIQE": "niqe"}
_SUBSETS = ("noise", "actual", "simple", "exotic", "new", "color")
_PATCHES = (1, 2, 4, 8, 16, 32, 64, 256)
_COMPONENTS = (0, 1, 2, 3, 10, 50)
_BASELINES = {"WaDIQaM-FR": "DIQaM-FR", "WaDIQaM-NR": "DIQaM-NR"}

# On LIVE and TID2013.
_PUBLISHED: dict[str, tuple[Published, Published]] = {
    "DIQaM-FR": ((0.966, 0.977), (0.859, 0.880)),
    "WaDIQaM-FR": ((0.970, 0.980), (0.940, 0.946)),
    "DIQaM-NR": ((0.960, 0.972), (0.835, 0.855)),
    "WaDIQaM-NR": ((0.954, 0.963), (0.761, 0.787)),
    "PSNR": ((0.876, 0.872), (0.687, 0.675)),
    "SSIM": ((0.948, 0.945), (0.742, 0.790)),
    "FSIMc": ((0.963, 0.960), (0.851, 0.877)),
    "GMSD": ((0.958, 0.956), ()),
    "BRISQUE": ((0.939, 0.942), (0.573, 0.651)),
    "NIQE": ((0.914, 0.915), (0.317, 0.426)),
}
_FUSIONS = {  # PLCC
    ("DIQaM-FR", "LIVE"): {"difference": 0.976, "pair": 0.974, "all": 0.976},
    ("WaDIQaM-FR", "LIVE"): {"difference": 0.982, "pair": 0.977, "all": 0.982},
    ("DIQaM-FR", "TID2013"): {"difference": 0.908, "pair": 0.893, "all": 0.908},
    ("WaDIQaM-FR", "TID2013"): {"difference": 0.962, "pair": 0.958, "all": 0.965},
}


def _as(model: str, recipe: Recipe, keys: Mapping[str, Any] | None = None) -> Recipe:
    variant = {"train.method.weighted": model.startswith("Wa"), "train.method.full_reference": model.endswith("FR")}
    return recipe.but(variant).but(keys)


def _cell(model: str, database: str, paper: Published = (), **part: Any) -> Cell:
    """A metric takes BRISQUE's run for its splits, which are those of every run here."""
    if model in _MODELS:
        return Cell(_as(model, _WITHIN[database]), paper, **part)
    brisque = Recipe("brisque").but(data="live/realigned" if database == "LIVE" else "tid2013", protocol="diqam")
    return Cell(brisque, paper, metric=_METRICS.get(model, ""), **part)


def _across_with_references(model: str, *paper: float) -> dict[str, Cell]:
    tests = {
        "LIVE to CSIQ": (_FROM_LIVE, "csiq"),
        "LIVE to TID2013": (_FROM_LIVE, "tid2013"),
        "TID2013 to CSIQ": (_FROM_TID2013, "csiq"),
        "TID2013 to LIVE": (_FROM_TID2013, "live"),
    }
    columns = zip(tests.items(), paper, strict=True)
    return {name: Cell(_as(model, recipe), (srocc,), database) for (name, (recipe, database)), srocc in columns}


def _from_live(model: str, *paper: float) -> dict[str, Cell]:
    tests = {
        "CSIQ, four types": ("csiq", SHARED_TYPES),
        "TID2013, four types": ("tid2013", SHARED_TYPES),
        "CSIQ": ("csiq", ()),
        "TID2013": ("tid2013", ()),
    }
    columns = zip(tests.items(), paper, strict=True)
    return {name: Cell(_as(model, _FROM_LIVE), (srocc,), *part) for (name, part), srocc in columns}


def _sized(small: bool, live: float, tid2013: float, csiq: float) -> dict[str, Cell]:
    keys = {"train.method.small": True} if small else {}
    return {
        "LIVE": Cell(_as("WaDIQaM-FR", _WITHIN["LIVE"], keys), (None, live)),
        "TID2013": Cell(_as("WaDIQaM-FR", _WITHIN["TID2013"], keys), (None, tid2013)),
        "TID2013 to CSIQ": Cell(_as("WaDIQaM-FR", _FROM_TID2013, keys), (csiq,), "csiq"),
    }


def _varied(models: tuple[str, ...], key: str, values: tuple[int, ...]) -> dict[str, dict[str, dict[float, Cell]]]:
    """Each takes over the training of Table I's run."""
    return {
        database: {model: {value: Cell(_as(model, recipe, {key: value})) for value in values} for model in models}
        for database, recipe in _WITHIN.items()
    }


def _maps(distortion: str) -> dict[str, Cell]:
    return {model: _cell(model, "TID2013", types=(distortion,)) for model in _MODELS}


def _losses(model: str) -> dict[str, Logged]:
    keys = {"repeats": 1, "train.track_test": "validations", "train.validate_every": 5000}
    recipe = _as(model, _WITHIN["TID2013"], keys)
    names = {"training": "loss", "validation": "validation_loss", "test": "test_error"}
    return {label: Logged(recipe, name) for label, name in names.items()}


ITEMS: dict[str, Item] = {
    "table1": Table(
        title="Table I: LIVE and TID2013",
        note="All on the same splits. LIVE has its realigned DMOS, which the paper's PSNR and SSIM suggest that it "
        "took. Our PLCC is without a logistic for the metrics too, which lowers theirs.",
        rows={
            model: {database: _cell(model, database, own) for database, own in zip(_WITHIN, paper, strict=True)}
            for model, paper in _PUBLISHED.items()
        },
        baselines=_BASELINES,
    ),
    "table2": Table(
        title="Table II: TID2013's subsets",
        rows={model: {name: _cell(model, "TID2013", subset=name) for name in _SUBSETS} for model in _MODELS},
    ),
    "table3": Table(
        title="Table III: LIVE In the Wild",
        rows={
            "DIQaM-NR": {"CLIVE": Cell(_as("DIQaM-NR", _CLIVE), (0.606, 0.601))},
            "WaDIQaM-NR": {"CLIVE": Cell(_as("WaDIQaM-NR", _CLIVE), (0.671, 0.680))},
        },
        baselines=_BASELINES,
    ),
    "table4": Table(
        title="Table IV: four types",
        rows={
            model: {f"{db} {name}": _cell(model, db, types=(name,)) for db in _WITHIN for name in SHARED_TYPES}
            for model in _MODELS
        },
    ),
    "table5": Table(
        title="Table V: across databases, with references",
        note="LIVE and TID2013 share source photographs.",
        rows={
            "DIQaM-FR": _across_with_references("DIQaM-FR", 0.660, 0.437, 0.863, 0.796),
            "WaDIQaM-FR": _across_with_references("WaDIQaM-FR", 0.909, 0.751, 0.931, 0.936),
        },
    ),
    "table6": Table(
        title="Table VI: trained on LIVE, without references",
        rows={
            "DIQaM-NR": _from_live("DIQaM-NR", 0.908, 0.867, 0.681, 0.392),
            "WaDIQaM-NR": _from_live("WaDIQaM-NR", 0.866, 0.872, 0.704, 0.462),
        },
    ),
    "table7": Table(
        title="Table VII: trained on TID2013, without references",
        rows={
            "DIQaM-NR": {"CSIQ": Cell(_as("DIQaM-NR", _FROM_TID2013), (0.717,), "csiq")},
            "WaDIQaM-NR": {"CSIQ": Cell(_as("WaDIQaM-NR", _FROM_TID2013), (0.733,), "csiq")},
        },
    ),
    "table8": Table(
        title="Table VIII: how the features of an image and its reference are joined",
        rows={
            f"{model} on {database}": {
                fusion: Cell(_as(model, _WITHIN[database], {"train.method.fusion": fusion}), (None, plcc))
                for fusion, plcc in paper.items()
            }
            for (model, database), paper in _FUSIONS.items()
        },
    ),
    "depth": Table(
        title="A smaller WaDIQaM-FR",
        rows={"Small": _sized(True, 0.980, 0.949, 0.911), "Full": _sized(False, 0.984, 0.953, 0.927)},
    ),
    "figure3": Maps(title="Figure 3: local quality and weight, under JPEG 2000", panels=_maps("jpeg2000")),
    "figure4": Maps(title="Figure 4: the same, under a local distortion", panels=_maps("blocks")),
    "figure5": Maps(
        title="Figure 5: the same, in a real photograph",
        panels={model: Cell(_as(model, _CLIVE)) for model in _NO_REFERENCE},
    ),
    "figure6": Series(
        title="Figure 6: the count of patches, with references",
        note="In the paper, DIQaM levels off near 16 and WaDIQaM near 32, and weighting helps only above 8.",
        x="patches",
        is_logarithmic=True,
        panels=_varied(_FULL_REFERENCE, "policy.crops", _PATCHES),
    ),
    "figure7": Series(
        title="Figure 7: the count of patches, without references",
        note="In the paper, DIQaM levels off near 16 and WaDIQaM near 256.",
        x="patches",
        is_logarithmic=True,
        panels=_varied(_NO_REFERENCE, "policy.crops", _PATCHES),
    ),
    "figure8": Curves(
        title="Figure 8: the loss, on TID2013's first split",
        note="The test's is the error of each image's pooled score. It chooses nothing.",
        y="absolute error",
        panels={model: _losses(model) for model in _MODELS},
    ),
    "figure9": Series(
        title="Figure 9: a reference reduced by PCA",
        note="In the paper, DIQaM stays useful with no component at all, and WaDIQaM does not.",
        x="components",
        panels=_varied(_FULL_REFERENCE, "train.method.reference_components", _COMPONENTS),
    ),
    "cpu": Table(
        title="Shortened for a CPU",
        note="These are not the paper's recipes. Each has one split.",
        is_shortened=True,
        rows={
            "DIQaM-NR": {"CLIVE": Cell(_as("DIQaM-NR", Recipe("diqam:cpu").but(data="clive")), (0.606, 0.601))},
            "WaDIQaM-NR": {"CLIVE": Cell(Recipe("diqam:cpu").but(data="clive"), (0.671, 0.680))},
            "WaDIQaM-FR": {"LIVE": Cell(Recipe("diqam:cpu_full_reference").but(data="live/realigned"), (0.970, 0.980))},
        },
        baselines=_BASELINES,
    ),
}
