"""NIQE's pristine model (Mittal, Soundararajan and Bovik, 2013): a Gaussian over good photographs' sharp blocks."""

from typing import ClassVar

import numpy as np
from jaxtyping import Array

from jiqa.datasets.dataset import LabelScale
from jiqa.methods.fitted.fitter import Features, Fit, Fitter
from jiqa.metrics.niqe import BLOCK, FEATURES, PristineModel, block_features, whole_blocks
from jiqa.parts.method import LearnsFrom
from jiqa.parts.stage_data import StageData
from jiqa.support.errors import InputError
from jiqa.support.records import Share


class PristineFit(Fitter, frozen=True, tag="niqe.pristine"):
    network_name: ClassVar[str] = "niqe"
    scale: ClassVar[LabelScale | None] = None  # NIQE keeps its published one

    sharpness: Share = 0.75  # a block counts when it is sharper than this share of its image's sharpest

    @property
    def learns_from(self) -> LearnsFrom:
        return "sources"

    def fit(self, data: StageData, _: Features) -> Fit:
        measured = data.store.measure([example.image for example in data.examples], _block_features)
        blocks = np.concatenate([rows[sharpness > self.sharpness * sharpness.max()] for rows, sharpness in measured])
        blocks = blocks[~np.isnan(blocks).any(axis=1)].astype(np.float64)
        if len(blocks) < 2 * FEATURES:
            raise InputError(
                f"The sources have {len(blocks)} sharp blocks of {BLOCK}x{BLOCK}, and NIQE needs {2 * FEATURES}. "
                "Add photographs."
            )
        model = PristineModel.from_covariance(blocks.mean(axis=0), np.cov(blocks, rowvar=False))
        log_density = np.linalg.slogdet(model.whitening)[1] - FEATURES / 2 * np.log(2 * np.pi * np.e)
        return Fit(model._asdict(), {"loss": -float(log_density), "blocks": len(blocks)})


def _block_features(image: np.ndarray) -> tuple[Array, Array]:
    return block_features(whole_blocks(image))
