"""A config's stages on its inputs: what each repeat of each stage learns from, and the model that it makes."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import msgspec

from jiqa.datasets.dataset import LabelScale, TrainingData
from jiqa.datasets.store import ImageStore
from jiqa.datasets.survey import files_of
from jiqa.experiment.config import AnyStage, Settings
from jiqa.experiment.data import RunData, data_key
from jiqa.experiment.sharing import SharedStage, digest_of, recipe_of, weights_digest
from jiqa.experiment.start import Start
from jiqa.experiment.testing import tracked_figures
from jiqa.methods.fitted.features import FrozenFeatures
from jiqa.methods.fitted.fitter import FitStage
from jiqa.models import Network
from jiqa.models.variables import Variables, starting_variables
from jiqa.parts.method import Method
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.queue import Pending
from jiqa.support.devices import compute_dtype
from jiqa.support.weights.files import JOINER, names_in
from jiqa.training.logs import MetricsLog
from jiqa.training.loop import Trained
from jiqa.training.repeat import Repeat
from jiqa.training.stage import Stage


class Stages:
    """A stage that no split affects runs once, as repeat 0, for all repeats."""

    def __init__(self, settings: Settings, stages: dict[str, AnyStage], inputs: RunData, start: Start) -> None:
        self.settings = settings
        self.by_name = stages
        self.start = start
        self._inputs = inputs
        self._keys = {name: data_key(name, stage, settings) for name, stage in stages.items()}
        self._stores = {key: self._store_of(key) for key in self._keys.values()}
        self._repeats: dict[tuple[str, int], Repeat] = {}

    def repeats_sharing_weights(self, name: str, numbers: Sequence[int]) -> dict[int, list[int]]:
        """For each repeat that runs this stage, those that take its weights."""
        sharing: dict[int, list[int]] = {}
        for number in numbers:
            sharing.setdefault(0 if self._is_shared(name, number) else number, []).append(number)
        return dict(sorted(sharing.items()))

    def network(self, name: str) -> Network:
        """As the stage trains it."""
        return self.by_name[name].method.network(self.start.architecture, compute_dtype(self.settings.precision))

    def repeat(self, name: str, number: int) -> Repeat:
        if (name, number) not in self._repeats:
            stage = self.by_name[name]
            assert isinstance(stage, Stage)
            method = stage.method
            data = self._data(name, number)
            seed = int(hashlib.sha256(f"{self.settings.seed} {name} {number}".encode()).hexdigest()[:7], 16)
            held_out = self._inputs.repeats[number][self._keys[name]].validation
            plan = method.sampler(replace(data, examples=held_out)).fixed_plan() if held_out else None
            count = len(self._inputs.repeats)
            is_one_of_several = count > 1 and not self._is_shared(name, count - 1)
            self._repeats[name, number] = Repeat(
                number, name, stage, seed, method.sampler(data), method.objective(data), plan, is_one_of_several
            )
        return self._repeats[name, number]

    def fit(self, name: str, number: int, given: Variables, workdir: Path) -> Trained:
        """Run a stage that is fitted in one go."""
        stage = self.by_name[name]
        assert isinstance(stage, FitStage)
        network = stage.method.network(self.start.architecture)
        data = self._data(name, number)
        start = jax.device_get(starting_variables(network, data.crop, jax.random.key(0), given, ()))
        fit = stage.method.fit(data, FrozenFeatures(network, start))
        with closing(MetricsLog(workdir, name, number, resumed_at=0)) as metrics:
            metrics.write(1, fit.metrics)
        return Trained(number, start | {"params": start["params"] | fit.params}, metrics.summary(1))

    def model(self, name: str, number: int, variables: Variables) -> Model:
        method = self.by_name[name].method
        model = replace(self._uncalibrated(name, number, variables), training_data=self._training_data(number))
        return method.calibrated(model, self._data(name, number)) if isinstance(method, Method) else model

    def test_figures(self, name: str, number: int, variables: Variables) -> dict[str, float]:
        """For the log of a stage that is under way, and so before any calibration."""
        scale = self._data(name, number).scale if self._keys[name] == "data" else None
        test_sets = self._inputs.test_sets(number, self.settings.report_on)
        return tracked_figures(self._uncalibrated(name, number, variables), test_sets, scale)

    def known_outputs(self, name: str, model: Model) -> Callable[..., Pending] | None:
        """Where only the last layer was fitted, a test can use the features that other repeats have kept."""
        network = model.network()
        if isinstance(self.by_name[name], FitStage) and not network.is_fitted:
            return FrozenFeatures(network, model.variables).outputs
        return None

    def shared_stage(self, name: str, number: int, folder: Path, workdir: Path) -> SharedStage:
        """Its key covers the starting weights, and the recipe and the images of every stage so far."""
        facts: list[Any] = [self._start_digest, self.start.architecture]
        for earlier in self._up_to(name):
            [owner] = self.repeats_sharing_weights(earlier, [number])
            recipe = recipe_of(self.settings, earlier, self.by_name[earlier])
            split = self._inputs.repeats[owner][self._keys[earlier]]
            parts = [split.train, split.validation]
            if "policy" in recipe:
                parts += [test.examples for test in self._inputs.test_sets(owner, self.settings.report_on).values()]
            images = [([e.name for e in examples], self._inputs.content(examples)) for examples in parts]
            facts += [owner, recipe, images, self._data(earlier, owner).scale]
        return SharedStage(folder, digest_of(facts), workdir, name, number)

    def _up_to(self, name: str) -> list[str]:
        return list(self.by_name)[: list(self.by_name).index(name) + 1]

    def _is_shared(self, name: str, number: int) -> bool:
        """Whether this repeat has learnt from the same images as the first, by the end of this stage."""
        splits = self._inputs.repeats
        keys = (self._keys[earlier] for earlier in self._up_to(name))
        return all(key != "data" and splits[number][key] == splits[0][key] for key in keys)

    @cached_property
    def _start_digest(self) -> str:
        return weights_digest(self.start.variables)

    def _data(self, name: str, number: int) -> StageData:
        key = self._keys[name]
        dataset = self._inputs.datasets[key]
        examples = self._inputs.repeats[number][key].train
        scale = None if dataset.higher_is_better is None else dataset.label_scale(examples)
        return StageData(examples, self._stores[key], self.settings.network.crop, scale)

    def _store_of(self, key: str) -> ImageStore:
        examples = self._inputs.datasets[key].examples
        hashes = {file: self._inputs.hashes[file] for example in examples for file in files_of(example)}
        return ImageStore(hashes, self._inputs.sizes)

    def _uncalibrated(self, name: str, number: int, variables: Variables) -> Model:
        stage = self.by_name[name]
        if isinstance(stage, FitStage):
            readout, scale = stage.method.readout(), stage.method.scale
        else:
            objective = self.repeat(name, number).objective
            readout, scale = objective.readout, LabelScale(*objective.label_range)
        architecture = self.start.architecture
        return Model(
            architecture=msgspec.structs.replace(architecture, weights=_shareable(architecture.weights)),
            options=stage.method.network_options(architecture),
            variables=variables,
            readout=readout,
            policy=stage.method.policy(self.settings.policy),
            scale=scale,
        )

    def _training_data(self, number: int) -> TrainingData:
        """Validation scores count as seen, since they guide choices."""
        seen = self.start.seen
        for name, key in self._keys.items():
            dataset = self._inputs.datasets[key]
            split = self._inputs.repeats[number][key]
            scale = self._data(name, number).scale
            examples = [*split.train, *(split.validation if scale else ())]
            seen = TrainingData(
                names=tuple(dict.fromkeys([*seen.names, Path(dataset.name).name])),
                databases=tuple(sorted({*seen.databases, dataset.database} - {""})),
                label_scale=scale,
                image_hashes=tuple(sorted({*seen.image_hashes, *self._inputs.hashes_of(examples)})),
            )
        return seen


def _shareable(weights: str) -> str:
    """A model is passed around, and so names a local file without its folders."""
    return JOINER.join(Path(name).name if Path(name).expanduser().exists() else name for name in names_in(weights))
