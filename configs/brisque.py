"""BRISQUE, retrained on each split, as a baseline. See docs/metrics.md."""

from ml_collections import ConfigDict


def own_ratings() -> ConfigDict:
    return ConfigDict(
        {
            "seed": 0,
            "data": "",
            "network": {"name": "brisque", "weights": "random", "crop": 16},
            "stages": ("svr",),
            "svr": {"method": {"name": "brisque.svr"}},
        }
    )


def clive() -> ConfigDict:
    """The protocol under which the PQR paper retrains it: 10 splits of 930 and 232 images."""
    config = own_ratings()
    config.data = "clive"
    config.protocol = "pqr"
    return config


PRESETS = {"clive": clive}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else own_ratings()
