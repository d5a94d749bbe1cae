"""PyTorch as its users would set it up, with the same weights as ours."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from benchmarks.harness.timing import Calls, queued
from benchmarks.peers.networks import counterpart, normalised
from jiqa.models import Network, load_pretrained
from jiqa.models.variables import Variables
from jiqa.support.machine import core_count

Tensors: TypeAlias = dict[str, Tensor]


def peer_device() -> str:
    """The kind that JAX has."""
    torch.set_num_threads(core_count())
    torch.backends.cudnn.benchmark = True
    if jax.default_backend() == "cpu":
        return "cpu"
    if jax.default_backend() != "gpu" or not torch.cuda.is_available():
        raise RuntimeError(
            f"PyTorch {torch.__version__} cannot use the {jax.default_backend().upper()} that jiqa is on, and a ratio "
            "to its CPU would mean nothing. Install a build that can, or uninstall it to time jiqa alone."
        )
    return "cuda"


@contextmanager
def tensor_float32(allowed: bool) -> Iterator[None]:
    """Whether a GPU may round the factors of float32 products, for both sides. By default PyTorch's matmul may not."""
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = allowed
    with jax.default_matmul_precision(None if allowed else "highest"):
        yield


class Peer(nn.Module):
    """The counterpart of `ours` on the peer's device, channels last, from uint8 images. `variables` are its weights."""

    def __init__(self, ours: Network, shapes: Variables) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.device = peer_device()
        self.network = counterpart(ours)
        self.variables = same_weights(ours, shapes, self.network)
        self.network.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._mean, self._std = torch.tensor([ours.mean, ours.std], device=self.device)

    def forward(self, *pictures: Tensor) -> Tensor:
        inputs = (normalised(picture.flatten(0, -4), self._mean, self._std) for picture in pictures)
        return self.network(*inputs).float().unflatten(0, pictures[0].shape[:-3])

    def on_host(self, arrays: Mapping[str, np.ndarray]) -> Tensors:
        """In pinned memory, as a DataLoader leaves a batch for a GPU."""
        tensors = {name: torch.tensor(values) for name, values in arrays.items()}
        return {name: tensor.pin_memory() if self.device == "cuda" else tensor for name, tensor in tensors.items()}

    def on_device(self, tensors: Tensors) -> Tensors:
        return {name: tensor.to(self.device, non_blocking=True) for name, tensor in tensors.items()}

    def contenders(
        self, function: Callable[..., Tensor], call: Callable[[Callable[..., Tensor]], Tensor], *, also_compiled: bool
    ) -> dict[str, Calls]:
        """`call(function)`, eager and by `torch.compile`, which on a GPU uses CUDA graphs."""
        forms = {"eager": function}
        if also_compiled:
            torch.compiler.reset()
            forms["compiled"] = torch.compile(function, mode="reduce-overhead" if self.device == "cuda" else None)

        def calls_of(form: Callable[..., Tensor]) -> Calls:
            def once() -> Tensor:
                torch.compiler.cudagraph_mark_step_begin()
                return call(form)

            calls = queued(once)
            return lambda count: calls(count).detach().cpu()  # waits for all that is queued

        return {f"PyTorch ({self.device}, {name})": calls_of(form) for name, form in forms.items()}


def same_weights(network: Network, shapes: Variables, theirs: nn.Module) -> Variables:
    if not network.checkpoint_names():
        values = [jnp.array(parameter.detach().numpy()) for parameter in theirs.parameters()]
        layers = zip(sorted(shapes["params"].items()), values[::2], values[1::2], strict=True)  # by name is in order
        return {
            "params": {
                name: {"kernel": jnp.moveaxis(kernel, (0, 1), (-1, -2)).reshape(shape["kernel"].shape), "bias": bias}
                for (name, shape), kernel, bias in layers
            }
        }
    published = theirs.state_dict()
    own = {name: published.pop(name) for name in list(published) if name.startswith("own.")}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "weights.safetensors")
        safetensors.torch.save_file(published, file)
        variables: dict[str, Any] = load_pretrained(network, shapes, file)
    for name, tensor in own.items():
        _, layer, kind = name.split(".")
        variables["params"][layer]["kernel" if kind == "weight" else kind] = jnp.array(tensor.numpy().T)
    return variables
