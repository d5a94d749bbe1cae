"""Training state on disk, through Orbax, which makes a checkpoint visible only once it is whole."""

import logging
import time
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

import jax
import orbax.checkpoint as ocp

from jiqa.engine.step import State
from jiqa.methods.method import Variables

log = logging.getLogger(__name__)


class Best(NamedTuple):
    """The epoch of the lowest validation loss so far."""

    step: Any
    loss: Any
    variables: Variables


class Checkpoint(NamedTuple):
    state: State
    best: Best | None


def _stored_form(checkpoint: Checkpoint) -> dict[str, Any]:
    """The optimiser's arrays go by number, so that the names of optax's internals are no part of the format."""
    state, best = checkpoint
    optimizer = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state.optimizer))}
    return {**state._asdict(), "optimizer": optimizer, **({"best": best._asdict()} if best else {})}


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

    def save(self, step: int, checkpoint: Checkpoint) -> None:
        self._manager.save(step, args=ocp.args.StandardSave(_stored_form(checkpoint)))

    def restore(self, shapes: Checkpoint) -> Checkpoint | None:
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
            stored["optimizer"] = jax.tree.unflatten(jax.tree.structure(shapes.state.optimizer), leaves)
            best = Best(**stored.pop("best")) if shapes.best else None
            return Checkpoint(State(**stored), best)
        return None

    def keep_only_newest(self) -> None:
        for step in sorted(self._manager.all_steps())[:-1]:
            self._manager.delete(step)
