"""PQR: learn a distribution over a few anchor scores, then map it back to one score. See docs/pqr.md."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ml_collections import ConfigDict

DATABASES = {"clive": "clive", "live": "live/realigned", "csiq": "csiq", "tid2013": "tid2013"}
NETWORKS: dict[str, dict[str, Any]] = {
    "resnet50": {
        "network": {"weights": "timm/resnet50.a1_in1k", "crop": 224, "batch_norm": "batch", "rescale": True},
        "method": {"batch": 64, "crops_per_image": 50, "grid": 16, "output_std": 1 / 64},
        "optimizer": {"rate": 1e-3, "weight_decay": 1e-4},
        "epochs": 10,
        "test_stride": 64,
    },
    "alexnet": {
        "network": {"weights": "torchvision:alexnet", "crop": 227},
        "method": {"batch": 256, "crops_per_image": 50, "grid": 16, "output_std": 0.01},
        "optimizer": {"rate": 1e-3, "weight_decay": 5e-4},
        "epochs": 20,
        "test_stride": 64,
    },
    "s_cnn": {
        "network": {"weights": "random", "crop": 64, "preprocessing": {"std": (1 / 255,) * 3}},
        "method": {"batch": 1024, "crops_per_image": 500, "grid": 8, "output_std": 0.0141},
        "optimizer": {"rate": 1e-2, "weight_decay": 5e-4},
        "epochs": 40,
        "test_stride": 32,
    },
}


def paper(database: str, network: str = "resnet50") -> ConfigDict:
    """Where the authors' code and their paper differ, this follows the code."""
    own = NETWORKS[network]
    schedule = {"kind": "exponential", "factor": 0.1, "stairs": own["epochs"]}
    config = ConfigDict(
        {
            "about": "PQR's published recipe, made for a GPU or TPU.",
            "seed": 0,
            "data": DATABASES[database],
            "protocol": "pqr",
            "init": "",
            "budget": 1.0,
            "network": {"name": network, **own["network"]},
            "policy": {"placement": "grid", "stride": own["test_stride"]},
            "stages": ("train",),
            "train": {
                "method": {
                    "name": "pqr.probabilistic",
                    "anchors": 5,
                    "beta": 64.0,
                    "map_from": "outputs",
                    **own["method"],
                },
                "epochs": float(own["epochs"]),
                "optimizer": {"name": "sgd", "momentum": 0.9, "schedule": schedule, **own["optimizer"]},
            },
        }
    )
    if database == "tid2013":
        config.train.method.crops_per_image //= 2
    return config


def cross_database(database: str) -> ConfigDict:
    """Train ResNet-50 once on all of one database, and test it on all of the other three."""
    config = paper(database)
    others = tuple(data for name, data in DATABASES.items() if name != database)
    config.update(repeats=1, split={"test": 0.0}, test_on=others)
    return config


def _shortened(network: str, *, steps: int, batch: int, rate: float) -> ConfigDict:
    config = paper("clive", network)
    config.update(about="PQR, shortened for a CPU. This is not the paper's recipe.", data="", repeats=1)
    config.train = {
        "method": {"name": "pqr.probabilistic", "batch": batch, "crops_per_image": 1, "grid": 0},
        "steps": steps,
        "optimizer": {"name": "adam", "rate": rate, "schedule": {"kind": "cosine", "factor": 0.0, "warmup": 20}},
        "log_every": 10,
        "checkpoint_every": steps // 10,
    }
    return config


def throughput() -> ConfigDict:
    """ResNet-50 on CLIVE with a batch that fills eight TPU v5e chips, and as many crops in all. Not tuned."""
    config = paper("clive")
    config.about = "PQR with a batch for eight accelerators. This is not the paper's recipe."
    config.train.method.batch = 1024
    return config


def cpu() -> ConfigDict:
    """Shortened for two cores: Adam, only the last stage of ResNet-50 trains, and a test takes eight crops."""
    config = _shortened("resnet50", steps=800, batch=16, rate=3e-4)
    config.policy = {"crops": 8}
    config.train.optimizer.layer_rates = {"conv1": 0.0, "bn1": 0.0, "layer[123]_*": 0.0, "dense_out": 10.0}
    return config


def cpu_s_cnn() -> ConfigDict:
    return _shortened("s_cnn", steps=3000, batch=64, rate=5e-4)


def demonstration() -> ConfigDict:
    config = _shortened("s_cnn", steps=500, batch=32, rate=5e-4)
    config.about = (
        "This is a demonstration: S_CNN learns briefly from (unless you name other data) distortions of the "
        "photographs that come with scikit-image, labelled by VSI and not by people. Its scores are rough. The "
        "paper's recipe is:\n  jiqa train --config pqr:clive --config.data=clive:PATH"
    )
    config.update(data="skimage_vsi", split={"validation": 0.2})
    config.train.update(validate_every=250, checkpoint_every=250)
    return config


PRESETS: dict[str, Callable[[], ConfigDict]] = {
    **{name: partial(paper, name) for name in DATABASES},
    **{f"{name}_{network}": partial(paper, name, network) for name in DATABASES for network in ("alexnet", "s_cnn")},
    **{f"{name}_cross": partial(cross_database, name) for name in DATABASES},
    "throughput": throughput,
    "cpu": cpu,
    "cpu_s_cnn": cpu_s_cnn,
}


def get_config(preset: str = "") -> ConfigDict:
    return PRESETS[preset]() if preset else demonstration()
