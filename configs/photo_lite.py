"""The recipe of the `photo-lite` model, for any ratings, and that of the fault finder. See docs/photo.md."""

from ml_collections import ConfigDict

MOBILENET = "timm/mobilenetv4_conv_small.e2400_r224_in1k@331fb803779522b685cf942e15f914fb6741c1eb"


def own_ratings() -> ConfigDict:
    """It keeps the shipped fault finder."""
    return ConfigDict(
        {
            "about": (
                "Without --config.data, this is a demonstration on photographs that come with scikit-image, labelled "
                "by VSI and not by people. The shipped model's recipe is:\n"
                "  jiqa train --config photo_lite:v3 --config.data=clive:PATH"
            ),
            "seed": 0,
            "data": "skimage_vsi",
            "sources": "",
            "held_out_sources": 0.0,
            "repeats": 1,
            "init": "",
            "budget": 1.0,
            "network": {"name": "photo_mobilenet", "weights": MOBILENET, "crop": 224},
            "stages": ("fit",),
            "faults": {"method": {"name": "photo.faults"}},
            "fit": {"method": {"name": "photo.ridge", "penalty": 0.12, "exposure_weight": 0.07, "least_spread": 1.0}},
        }
    )


def clive() -> ConfigDict:
    """PQR's protocol: 10 splits of 930 and 232 images."""
    config = own_ratings()
    config.update(about="", data="clive", protocol="pqr", repeats=10)
    return config


def v3() -> ConfigDict:
    """What `photo-lite-v3` is. Its test images are those of `photo-v2`."""
    config = clive()
    config.update(seed=7, repeats=1)
    return config


def faults() -> ConfigDict:
    """First trains a fault finder, as `fault-finder-v1` was trained, on the clean photographs of `sources`."""
    config = v3()
    config.stages = ("faults", "fit")
    return config


PRESETS = {"clive": clive, "v3": v3, "faults": faults}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else own_ratings()
