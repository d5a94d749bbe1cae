"""Training state on disk, through Orbax, which makes a checkpoint visible only once it is whole."""

import logging
import re
import time
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

from jiqa.models.variables import Variables
from jiqa.support import hosts
from jiqa.support.errors import InputError
from jiqa.training.stage import Stage
from jiqa.training.step import State, starting_state

log = logging.getLogger(__name__)


class Best(NamedTuple):
    """The epoch of the lowest validation loss so far."""

    step: Any
    loss: Any
    variables: Variables


class Checkpoint(NamedTuple):
    state: State
    best: Best | None


def starting_checkpoint(stage: Stage[Any], variables: Variables) -> Checkpoint:
    best = Best(jnp.int32(0), jnp.float32(np.inf), variables) if stage.keep == "best_epoch" else None
    return Checkpoint(starting_state(stage.optimizer, variables), best)


def checkpoint_folder(workdir: Path, stage: str, repeat: int) -> Path:
    return workdir / "checkpoints" / f"{stage}-{repeat}"


def _stored_form(checkpoint: Checkpoint) -> dict[str, Any]:
    """The optimiser's arrays go by number, so that the names of optax's internals are no part of the format."""
    state, best = checkpoint
    optimizer = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state.optimizer))}
    diverged_at = np.zeros((), np.int32)  # the format has it, and a diverged state is never saved
    stored = {**state._asdict(), "optimizer": optimizer, "diverged_at": diverged_at}
    return stored | {"best": best._asdict()} if best else stored


def _checksum(stored: dict[str, Any]) -> np.ndarray:
    """Orbax notices a file that is cut short, but not a changed byte."""
    value = 0
    for leaf in jax.tree.leaves(stored):
        value = zlib.crc32(np.ascontiguousarray(leaf).data, value)
    return np.array(value, np.uint32)


class Checkpoints:
    """One repeat's checkpoints. One host stores the whole state as plain arrays, so any devices can resume it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._manager = None
        if hosts.is_writer():
            folder.mkdir(parents=True, exist_ok=True)
            alone = ocp.options.MultiprocessingOptions(active_processes={0})
            options = ocp.CheckpointManagerOptions(
                max_to_keep=2,
                create=False,
                cleanup_tmp_directories=True,
                enable_async_checkpointing=False,
                multiprocessing_options=alone,
            )
            handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
            self._manager = ocp.CheckpointManager(folder.resolve(), item_handlers=handler, options=options)

    def close(self) -> None:
        if self._manager:
            self._manager.close()

    def newest(self) -> Path | None:
        return self.folder / str(steps[-1]) if (steps := self._steps()) else None

    def save(self, step: int, checkpoint: Checkpoint) -> None:
        """On the writing host, save a state whose arrays are there."""
        assert self._manager
        stored = _stored_form(checkpoint)
        try:
            self._manager.save(step, args=ocp.args.StandardSave(stored | {"checksum": _checksum(stored)}))
        except (OSError, ValueError) as error:  # TensorStore raises the second
            cause = re.search(r"OS error \d+: \w+ ([\w -]+)", str(error))
            raise InputError(
                f"{self.folder}: step {step} could not be saved ({cause[1] if cause else str(error)[:300]}). Free some "
                "space there. The same command then resumes from the checkpoint before."
            ) from error

    def restore(self, shapes: Checkpoint) -> Checkpoint | None:
        """The newest state that can be read, on the host. A damaged one is set aside."""
        blank = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        found = next(filter(None, (self._read(step, blank) for step in reversed(self._steps()))), None)
        return hosts.from_writer(found or blank) if hosts.from_writer(np.array(found is not None)) else None

    def _read(self, step: int, blank: Checkpoint) -> Checkpoint | None:
        assert self._manager
        try:
            wanted = _stored_form(blank) | {"checksum": _checksum({})}
            stored = self._manager.restore(step, args=ocp.args.StandardRestore(wanted))
            if stored.pop("checksum") != _checksum(stored):
                raise ValueError("its checksum does not match")
        except (OSError, ValueError, KeyError, TypeError) as error:
            aside = self.folder.with_name(f"{self.folder.name}-damaged-{step}-{time.time_ns()}")
            (self.folder / str(step)).rename(aside)
            self._manager.reload()
            log.warning("Checkpoint %d cannot be read (%.100s), and is set aside as %s.", step, error, aside)
            return None
        leaves = [stored["optimizer"][str(i)] for i in range(len(stored["optimizer"]))]
        optimizer = jax.tree.unflatten(jax.tree.structure(blank.state.optimizer), leaves)
        best = Best(**stored["best"]) if blank.best else None
        return Checkpoint(State(stored["step"], stored["variables"], optimizer), best)

    def keep_only_newest(self) -> None:
        for step in self._steps()[:-1]:
            assert self._manager
            self._manager.delete(step)

    def _steps(self) -> list[int]:
        return sorted(self._manager.all_steps()) if self._manager else []
