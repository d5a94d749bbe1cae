"""The recipe of the `photo-lite` model, for any ratings, and that of the fault finder. See docs/photo.md."""

from ml_collections import ConfigDict

MOBILENET = "timm/mobilenetv4_conv_small.e2400_r224_in1k@331fb803779522b685cf942e15f914fb6741c1eb"
RESNET = "timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf"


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
            "fit": {"method": {"name": "photo.ridge", "penalty": 0.12, "exposure_weight": 0.07, "version": 3}},
        }
    )


def clive() -> ConfigDict:
    """PQR's protocol: 10 splits of 930 and 232 images."""
    config = own_ratings()
    config.update(about="", data="clive", protocol="pqr", repeats=10)
    return config


def v3() -> ConfigDict:
    """What `photo-lite-v3` is. Its test images are those of `default-v1`."""
    config = clive()
    config.update(seed=7, repeats=1)
    return config


def v2() -> ConfigDict:
    """What `photo-lite-v2` is: a new last layer for `photo-lite-v1`."""
    config = v3()
    config.update(init="photo-lite-v1")
    config.network.update(name="photo_resnet18", weights=RESNET)
    config.fit.method.update(version=2)
    return config


def v1() -> ConfigDict:
    """What `photo-lite-v1` is. It first trains the fault finder, on the clean photographs of `sources`."""
    config = v2()
    config.update(init="", stages=("faults", "fit"))
    config.fit.method.update(version=1, exposure_weight=0.5)
    return config


PRESETS = {"clive": clive, "v3": v3, "v2": v2, "v1": v1}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else own_ratings()
