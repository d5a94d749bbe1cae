"""Fits NIQE's pristine model on a folder of undistorted photographs. See docs/metrics.md."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "seed": 0,
            "sources": "",
            "held_out_sources": 0.0,
            "data": "",
            "network": {"name": "niqe", "weights": "random", "crop": 96},
            "stages": ("pristine",),
            "pristine": {"method": {"name": "niqe.pristine", "sharpness": 0.75}},
        }
    )
