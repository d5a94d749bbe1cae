"""The recipe of the `fast` model, for any ratings. See docs/models.md."""

from ml_collections import ConfigDict

BACKBONE = "timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf"


def own_ratings() -> ConfigDict:
    rows = {"best_share": 0.25, "pairs": 16, "pair_weight": 0.2, "mirror_weight": 2.0}
    return ConfigDict(
        {
            "about": (
                "Without --config.data, this is a demonstration on photographs that come with scikit-image, labelled "
                "by VSI and not by people. The shipped model's recipe is:\n"
                "  jiqa train --config fast:v1 --config.data=clive:PATH"
            ),
            "seed": 0,
            "data": "skimage_vsi",
            "repeats": 1,
            "init": "",
            "budget": 1.0,
            "network": {"name": "two_scale", "weights": BACKBONE, "crop": 336},
            "stages": ("fit",),
            "fit": {"method": {"name": "probe.ridge", "penalty": 0.1, "overview": 0.3, **rows}},
        }
    )


def v1() -> ConfigDict:
    """What `fast-v1` is. Its test images are those of `default-v1`."""
    config = own_ratings()
    config.update(about="", data="clive", protocol="pqr", seed=7)
    return config


PRESETS = {"v1": v1}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else own_ratings()
