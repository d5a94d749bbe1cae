"""How users add their own parts: from a script, a config file, or an entry point in the group `jiqa.plugins`.

Each function imports only the registry that it needs, so that a plug-in does not slow a command that only scores.
"""

import inspect
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jiqa.support.errors import InputError

if TYPE_CHECKING:
    from jiqa.parts import Method, Readout

_NAME = re.compile(r"\w[\w.-]*")


def register_network(name: str, module: Any) -> None:
    """Make a Linen module available to configs as `network.name`.

    Args:
        name: Letters, digits, `_`, `-` and `.`; not a built-in name.
        module: Its class, an instance, or a function that makes one. It is given `outputs` and `dtype`, if it takes
            them. It maps normalised floats `[n, height, width, 3]` to `[n, outputs]`. If its call has an argument
            `train`, `training`, `is_training` or `deterministic`, that says whether it is being trained.

    Examples:
        >>> class Linear(nn.Module):
        ...     outputs: int
        ...
        ...     @nn.compact
        ...     def __call__(self, images):
        ...         return nn.Dense(self.outputs)(images.std(axis=(1, 2)))
        >>> jiqa.register_network("linear", Linear)
    """
    from jiqa.models.architecture import NETWORKS
    from jiqa.models.own import as_network

    NETWORKS.register(_checked(name), as_network(name, module), _caller())


def register_method(method: "type[Method]") -> None:
    """Make a method available to a stage as `method.name`: by its `tag`, or else its class's name.

    Args:
        method: A subclass of `jiqa.parts.Method`.

    Examples:
        >>> class Absolute(jiqa.parts.RatedMethod, frozen=True, tag="absolute"):
        ...     def loss(self, outputs, targets):
        ...         return jnp.abs(outputs[:, 0] - targets)
        >>> jiqa.register_method(Absolute)
    """
    from jiqa.methods import METHODS
    from jiqa.methods.fitted import FITTERS
    from jiqa.parts import Method

    name = _tag(method, Method)
    if name in FITTERS:
        raise InputError(f"jiqa has its own method '{name}'. Choose another name.")
    METHODS.register(name, method, _caller())


def register_readout(readout: "type[Readout]") -> None:
    """Make a readout available to saved models: by its `tag`, or else its class's name.

    Args:
        readout: A subclass of `jiqa.parts.Readout`.

    Examples:
        >>> class Mean(jiqa.parts.Readout, frozen=True, tag="mean"):
        ...     def score(self, outputs):
        ...         return outputs.mean(axis=-1)
        >>> jiqa.register_readout(Mean)
    """
    from jiqa.scoring.readouts import READOUTS, Readout

    READOUTS.register(_tag(readout, Readout), readout, _caller())


def register_optimizer(name: str, optimizer: Callable[..., Any]) -> None:
    """Make an optax optimiser available to a stage as `optimizer.name`.

    Args:
        name: As for `register_network`.
        optimizer: A function of the learning rate's schedule, such as `partial(optax.adamw, b2=0.95)`.

    Examples:
        >>> jiqa.register_optimizer("lion", optax.lion)
    """
    from jiqa.training.optimizer import OPTIMIZERS

    if not callable(optimizer):
        raise InputError(
            f"The optimiser '{name}' is made already. Give its function: optax.lion, not optax.lion(rate)."
        )
    OPTIMIZERS.register(_checked(name), optimizer, _caller())


def register_scorer(
    name: str, function: Callable[..., Any], *, higher_is_better: bool = True, needs_reference: bool = False
) -> None:
    """Make a function available to `jiqa.load` and `--model`.

    Args:
        name: As for `register_network`.
        function: From an image, as float32 `[height, width, 3]` in 0-1, to a number.
        higher_is_better: The direction of that number.
        needs_reference: Whether the function takes the image's original as a second argument.

    Examples:
        >>> jiqa.register_scorer("brightness", lambda image: image.mean())
        >>> jiqa.load("brightness")(np.full((8, 8, 3), 255, np.uint8))
        1.0
    """
    from jiqa.scoring.catalogue import shipped_name
    from jiqa.scoring.loading import SCORERS
    from jiqa.scoring.own import function_scorer

    if shipped_name(name):
        raise InputError(f"jiqa has its own scorer '{name}'. Choose another name.")
    if not callable(function):
        raise InputError(f"The scorer '{name}' is {function!r}. Give a function from an image to a number.")
    SCORERS.register(
        _checked(name), partial(function_scorer, name, function, higher_is_better, needs_reference), _caller()
    )


def _checked(name: str) -> str:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(f"{name!r} cannot be a name. Use letters, digits, '_', '-' and '.'.")
    return name


def _tag(kind: Any, base: type) -> str:
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{kind!r} is not a subclass of jiqa.parts.{base.__name__}. Give the class itself.")
    return str(kind.__struct_config__.tag)  # type: ignore[attr-defined]


def _caller() -> str:
    """What to import for the same registration: a module, or a script's file without its folders."""
    names = inspect.stack(context=0)[2].frame.f_globals
    if names.get("__name__") not in {"__main__", "<run_path>"}:
        return str(names.get("__name__", ""))
    return Path(names.get("__file__", "")).name
