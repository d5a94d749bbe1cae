"""The recipe to try first on any ratings: a last layer on frozen DINOv2. See docs/default.md."""

from ml_collections import ConfigDict

BACKBONE = "facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"


def own_ratings() -> ConfigDict:
    return ConfigDict(
        {
            "seed": 0,
            "data": "",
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
    config.update(data="clive", protocol="pqr", repeats=10)
    return config


PRESETS = {"clive": clive}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else own_ratings()
