"""Takes repeats through a config's stages, to their models."""

import hashlib
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import msgspec

from jiqa.data.dataset import LabelScale, TrainingData
from jiqa.data.store import ImageStore
from jiqa.data.survey import files_of
from jiqa.devices import compute_dtype
from jiqa.experiment.config import AnyStage, Settings
from jiqa.experiment.inputs import Inputs, data_key
from jiqa.experiment.sharing import SharedStage, digest_of, recipe_of, weights_digest
from jiqa.experiment.start import Start
from jiqa.experiment.tracking import tracked_figures
from jiqa.experiment.waves import Wave, plan_waves, tallest_stack
from jiqa.experiment.workdir import stage_lock
from jiqa.fitting.features import FrozenFeatures
from jiqa.fitting.fitter import FitStage, Fitter
from jiqa.models.variables import Variables, starting_variables
from jiqa.models.weight_files import JOINER, names_in
from jiqa.parts.method import Method
from jiqa.parts.objective import Objective
from jiqa.parts.stage_data import StageData
from jiqa.scoring.model import Model
from jiqa.scoring.pending import Pending
from jiqa.scoring.readouts import Readout
from jiqa.training import hosts
from jiqa.training.logs import MetricsLog
from jiqa.training.repeat import Repeat
from jiqa.training.stage import Stage
from jiqa.training.trainer import RunOptions, StageTrainer, Trained

log = logging.getLogger(__name__)


class FinishedRepeat(NamedTuple):
    number: int
    model: Model
    summaries: dict[str, dict[str, Any]]  # by stage
    known_outputs: Callable[..., Pending] | None  # a quicker way to its network's outputs


class _StageResult(NamedTuple):
    owner: int
    trained: Trained
    readout: Readout
    scale: LabelScale | None


class Training:
    """A stage that no split affects runs once, for all repeats. Its `owner` is then repeat 0."""

    def __init__(
        self,
        settings: Settings,
        stages: dict[str, AnyStage],
        inputs: Inputs,
        start: Start,
        options: RunOptions,
        shared: Path | None = None,
    ) -> None:
        self._settings = settings
        self._stages = stages
        self._inputs = inputs
        self._start = start
        self._options = options
        self._shared = shared
        self._keys = {name: data_key(name, stage, settings) for name, stage in stages.items()}
        self._stores = {key: self._store_of(key) for key in self._keys.values()}

    def run(self, numbers: Sequence[int]) -> Iterator[FinishedRepeat]:
        """Stage by stage. Each repeat is given as soon as its last one has ended."""
        variables = dict.fromkeys(numbers, self._start.variables)
        summaries: dict[int, dict[str, Any]] = {number: {} for number in numbers}
        *_, last_stage = self._stages
        for name, stage in self._stages.items():
            followers = self.followers(name, numbers)
            given = {owner: variables[members[0]] for owner, members in followers.items()}
            results = self._fit(name, stage, given) if isinstance(stage, FitStage) else self._train(name, stage, given)
            for result in results:
                members = followers[result.owner]
                for number in members:
                    summaries[number][name] = result.trained.summary
                if name != last_stage:
                    variables.update(dict.fromkeys(members, result.trained.variables))
                    continue
                model = self._model(name, result)
                for number in members:
                    yield FinishedRepeat(number, model, summaries[number], _known_outputs(stage, model))

    def followers(self, name: str, numbers: Sequence[int]) -> dict[int, list[int]]:
        """For each owner of this stage, the repeats that take its weights."""
        so_far = list(self._keys.values())[: list(self._keys).index(name) + 1]
        splits = self._inputs.repeats
        followers: dict[int, list[int]] = {}
        for number in numbers:
            is_shared = all(key != "data" and splits[number][key] == splits[0][key] for key in so_far)
            followers.setdefault(0 if is_shared else number, []).append(number)
        return dict(sorted(followers.items()))

    def trainer(self, name: str, stage: Stage[Method], owners: Sequence[int]) -> tuple[StageTrainer, list[Wave]]:
        settings = self._settings
        repeats = [self._repeat(name, stage, number) for number in owners]
        network = stage.method.network(self._start.architecture, compute_dtype(settings.precision))
        is_shared = list(owners) == [0] and self._keys[name] != "data"
        options = replace(self._options, names_repeats=len(self._inputs.repeats) > 1 and not is_shared)
        trainer = StageTrainer(name, network, settings.network.crop, repeats, options)
        crops = repeats[0].crops_per_step * (1 + network.needs_reference)
        weights = sum(leaf.size for leaf in jax.tree.leaves(trainer.shapes.state.variables))
        tallest = tallest_stack(options.devices, crops * math.prod(repeats[0].sampler.size), weights)
        return trainer, plan_waves(len(repeats), options.devices, settings.parallel_repeats, tallest)

    def _train(self, name: str, stage: Stage[Method], given: Mapping[int, Variables]) -> Iterator[_StageResult]:
        trainer, waves = self.trainer(name, stage, list(given))
        for wave in waves:
            repeats = trainer.repeats[wave.repeats]
            own = repeats if hosts.is_writer() else ()
            shared = [self._shared_stage(self._shared, name, repeat.number) for repeat in own if self._shared]
            with ExitStack() as locks:
                for repeat in own:
                    locks.enter_context(stage_lock(self._options.workdir, name, repeat.number))
                with hosts.failing_together():
                    for each in shared:
                        each.take()
                results = trainer.train(repeats, given, wave.placement)
                for each in shared:
                    each.offer()
            for repeat, trained in zip(repeats, results, strict=True):
                objective = repeat.objective
                yield _StageResult(repeat.number, trained, objective.readout, LabelScale(*objective.label_range))
        trainer.close()

    def _fit(self, name: str, stage: FitStage[Fitter], given: Mapping[int, Variables]) -> Iterator[_StageResult]:
        fitter = stage.method
        network = fitter.network(self._start.architecture)
        for number, variables in given.items():
            data = self._data(name, number)
            start = jax.device_get(starting_variables(network, data.crop, jax.random.key(0), variables, ()))
            fit = fitter.fit(data, FrozenFeatures(network, start))
            with closing(MetricsLog(self._options.workdir, name, number, resumed_at=0)) as metrics:
                metrics.write(1, fit.metrics)
            trained = Trained(start | {"params": start["params"] | fit.params}, metrics.summary(1))
            yield _StageResult(number, trained, fitter.readout(), fitter.scale)

    def _repeat(self, name: str, stage: Stage[Method], number: int) -> Repeat:
        method = stage.method
        data = self._data(name, number)
        seed = int(hashlib.sha256(f"{self._settings.seed} {name} {number}".encode()).hexdigest()[:7], 16)
        held_out = self._inputs.repeats[number][self._keys[name]].validation
        plan = method.sampler(replace(data, examples=held_out)).fixed_plan() if held_out else None
        objective = method.objective(data)
        test = None if stage.track_test == "never" else partial(self._test, name, number, objective)
        return Repeat(number, stage, seed, method.sampler(data), objective, plan, test)

    def _test(self, name: str, number: int, objective: Objective, variables: Variables) -> dict[str, float]:
        """Test the model as it is now, before any calibration."""
        model = self._uncalibrated(name, variables, objective.readout, LabelScale(*objective.label_range))
        scale = self._data(name, number).scale if self._keys[name] == "data" else None
        return tracked_figures(model, self._inputs.test_sets(number, self._settings.report_on), scale)

    def _shared_stage(self, folder: Path, name: str, number: int) -> SharedStage:
        """Its key covers the starting weights, and the recipe and the images of every stage so far."""
        facts: list[Any] = [self._start_digest, self._start.architecture]
        for earlier in list(self._stages)[: list(self._stages).index(name) + 1]:
            [owner] = self.followers(earlier, [number])
            recipe = recipe_of(self._settings, earlier, self._stages[earlier])
            split = self._inputs.repeats[owner][self._keys[earlier]]
            parts = [split.train, split.validation]
            if "policy" in recipe:
                parts += [test.examples for test in self._inputs.test_sets(owner, self._settings.report_on).values()]
            images = [([e.name for e in examples], self._inputs.content(examples)) for examples in parts]
            facts += [owner, recipe, images, self._data(earlier, owner).scale]
        return SharedStage(folder, digest_of(facts), self._options.workdir, name, number)

    @cached_property
    def _start_digest(self) -> str:
        return weights_digest(self._start.variables)

    def _data(self, name: str, number: int) -> StageData:
        key = self._keys[name]
        dataset = self._inputs.datasets[key]
        examples = self._inputs.repeats[number][key].train
        scale = None if dataset.higher_is_better is None else dataset.label_scale(examples)
        return StageData(examples, self._stores[key], self._settings.network.crop, scale)

    def _store_of(self, key: str) -> ImageStore:
        examples = self._inputs.datasets[key].examples
        hashes = {file: self._inputs.hashes[file] for example in examples for file in files_of(example)}
        return ImageStore(hashes, self._inputs.sizes)

    def _model(self, name: str, result: _StageResult) -> Model:
        method = self._stages[name].method
        model = self._uncalibrated(name, result.trained.variables, result.readout, result.scale)
        model = replace(model, training_data=self._training_data(result.owner))
        return method.calibrated(model, self._data(name, result.owner)) if isinstance(method, Method) else model

    def _uncalibrated(self, name: str, variables: Variables, readout: Readout, scale: LabelScale | None) -> Model:
        method = self._stages[name].method
        architecture = self._start.architecture
        return Model(
            architecture=msgspec.structs.replace(architecture, weights=_shareable(architecture.weights)),
            options=method.network_options(architecture),
            variables=variables,
            readout=readout,
            policy=method.policy(self._settings.policy),
            scale=scale,
        )

    def _training_data(self, number: int) -> TrainingData:
        """Validation scores count as seen, since they guide choices."""
        seen = self._start.seen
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


def _known_outputs(stage: AnyStage, model: Model) -> Callable[..., Pending] | None:
    """Where only the last layer was fitted, a test can use the features that other repeats have kept."""
    network = model.network()
    if isinstance(stage, FitStage) and not network.is_fitted:
        return FrozenFeatures(network, model.variables).outputs
    return None


def _shareable(weights: str) -> str:
    """A model is passed around, and so names a local file without its folders."""
    return JOINER.join(Path(name).name if Path(name).expanduser().exists() else name for name in names_in(weights))
