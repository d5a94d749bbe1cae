"""Training state on disk, through Orbax, which makes a checkpoint visible only once it is whole."""

import logging
import time
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import jax
import orbax.checkpoint as ocp

from jiqa.engine.step import State

log = logging.getLogger(__name__)


def _stored_form(state: State) -> dict[str, Any]:
    """The optimiser's arrays go by number, so that the names of optax's internals are no part of the format."""
    optimizer = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state.optimizer))}
    return {**state._asdict(), "optimizer": optimizer}


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._manager.close()

    def newest(self) -> Path | None:
        step = self._manager.latest_step()
        return None if step is None else self.folder / str(step)

    def save(self, step: int, state: State) -> None:
        self._manager.save(step, args=ocp.args.StandardSave(_stored_form(state)))

    def restore(self, shapes: State) -> State | None:
        """The newest state that can be read, placed as `shapes` says. A damaged one is set aside."""
        for step in sorted(self._manager.all_steps(), reverse=True):
            try:
                stored = self._manager.restore(step, args=ocp.args.StandardRestore(_stored_form(shapes)))
            except (OSError, ValueError, KeyError) as error:
                aside = self.folder.with_name(f"{self.folder.name}-damaged-{step}-{time.time_ns()}")
                (self.folder / str(step)).rename(aside)
                self._manager.reload()
                log.warning("Checkpoint %d cannot be read (%.100s), and is set aside as %s.", step, error, aside)
                continue
            leaves = [stored["optimizer"][str(i)] for i in range(len(stored["optimizer"]))]
            return State(**{**stored, "optimizer": jax.tree.unflatten(jax.tree.structure(shapes.optimizer), leaves)})
        return None

    def keep_only_newest(self) -> None:
        for step in sorted(self._manager.all_steps())[:-1]:
            self._manager.delete(step)
