"""The recipe of the `default` model, for any ratings. See docs/models.md."""

from ml_collections import ConfigDict

BACKBONE = "facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"


def own_ratings() -> ConfigDict:
    return ConfigDict(
        {
            "about": (
                "Without --config.data, this is a demonstration on photographs that come with scikit-image, labelled "
                "by VSI and not by people. The shipped model's recipe is:\n"
                "  jiqa train --config default:v1 --config.data=clive:PATH"
            ),
            "seed": 0,
            "data": "skimage_vsi",
            "repeats": 1,
            "init": "",
            "budget": 1.0,
            "network": {"name": "dinov2_small", "weights": BACKBONE, "crop": 224},
            "stages": ("fit",),
            "fit": {"method": {"name": "probe.ridge"}},
        }
    )


def clive() -> ConfigDict:
    """PQR's protocol: 10 splits of 930 and 232 images."""
    config = own_ratings()
    config.update(about="", data="clive", protocol="pqr", repeats=10)
    return config


def v1() -> ConfigDict:
    """What `default-v1` is. Its test images were set aside before any setting was chosen."""
    config = clive()
    config.update(seed=7, repeats=1)
    return config


PRESETS = {"clive": clive, "v1": v1}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else own_ratings()
