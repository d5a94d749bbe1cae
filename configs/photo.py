"""The recipe of the `photo` model, for any ratings. It keeps the shipped fault finder. See docs/photo.md."""

from ml_collections import ConfigDict

SIGLIP = "google/siglip-base-patch16-224@7fd15f0689c79d79e38b1c2e2e2370a7bf2761ed"
DINOV2 = "facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"


def own_ratings() -> ConfigDict:
    return ConfigDict(
        {
            "about": (
                "Without --config.data, this is a demonstration on photographs that come with scikit-image, labelled "
                "by VSI and not by people. The shipped model's recipe is:\n"
                "  jiqa train --config photo:v2 --config.data=clive:PATH"
            ),
            "seed": 0,
            "data": "skimage_vsi",
            "repeats": 1,
            "init": "",
            "budget": 1.0,
            "network": {
                "name": "photo_transformers",
                "weights": f"{SIGLIP} + {DINOV2}",
                "crop": 224,
                "preprocessing": {"mean": (0.5, 0.5, 0.5), "std": (0.5, 0.5, 0.5)},
            },
            "stages": ("fit",),
            "fit": {"method": {"name": "photo.ridge", "penalty": 0.09}},
        }
    )


def clive() -> ConfigDict:
    """PQR's protocol: 10 splits of 930 and 232 images."""
    config = own_ratings()
    config.update(about="", data="clive", protocol="pqr", repeats=10)
    return config


def v2() -> ConfigDict:
    """What `photo-v2` is. Its test images were set aside before any setting was chosen."""
    config = clive()
    config.update(seed=7, repeats=1)
    return config


PRESETS = {"clive": clive, "v2": v2}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else own_ratings()
