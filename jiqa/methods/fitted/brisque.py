"""BRISQUE (Mittal, Moorthy and Bovik, 2012): a support vector regression from scene statistics to human scores."""

from typing import ClassVar

import numpy as np

from jiqa.methods.fitted.fitter import Features, Fit, Fitter
from jiqa.metrics.brisque import features_in_tiles
from jiqa.parts.stage_data import StageData
from jiqa.support.errors import InputError
from jiqa.support.records import Count, NonNegative, Positive


class SupportVectorRegression(Fitter, frozen=True, tag="brisque.svr"):
    """The cost and the kernel's width are chosen by cross-validation over the training scenes."""

    network_name: ClassVar[str] = "brisque"

    costs: tuple[Positive, ...] = (0.25, 1.0, 4.0, 16.0, 64.0)  # these and epsilon refer to labels in 0-1
    gammas: tuple[Positive, ...] = (1 / 64, 1 / 16, 1 / 4, 1.0)
    epsilon: NonNegative = 0.05
    folds: Count = 5

    def fit(self, data: StageData, _: Features) -> Fit:
        from sklearn.model_selection import GridSearchCV, GroupKFold  # slow to import
        from sklearn.svm import SVR

        scenes = [example.scene for example in data.examples]
        if (folds := min(self.folds, len(set(scenes)))) < 2 or not (self.costs and self.gammas):
            raise InputError("BRISQUE's cross-validation needs two folds, two training scenes, a cost and a gamma.")
        files = [example.image for example in data.examples]
        features = np.array(data.store.measure(files, features_in_tiles), np.float64)
        low = features.min(axis=0)
        high = features.max(axis=0)
        centre = (high + low) / 2
        spread = np.where(high > low, (high - low) / 2, 1)
        grid = {"C": self.costs, "gamma": self.gammas}
        search = GridSearchCV(SVR(epsilon=self.epsilon), grid, scoring="neg_mean_squared_error", cv=GroupKFold(folds))
        svr = search.fit((features - centre) / spread, data.quality, groups=scenes).best_estimator_
        params = {
            "centre": centre,
            "spread": spread,
            "gamma": [svr.gamma],
            "intercept": svr.intercept_,
            "vectors": svr.support_vectors_,
            "weights": svr.dual_coef_[0],
        }
        metrics = {"loss": -float(search.best_score_), "cost": svr.C, "gamma": svr.gamma}
        return Fit({name: np.asarray(value, np.float32) for name, value in params.items()}, metrics)
