"""The networks by name, as configs and saved models describe them."""

from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
from jax.typing import DTypeLike

from jiqa.models.classical import Brisque, Niqe
from jiqa.models.diqam import DIQaM, WaDIQaM
from jiqa.models.network import Network
from jiqa.models.photo import PhotoMobileNet, PhotoResNet, PhotoSigLIP, PhotoTransformers
from jiqa.models.plain import SCNN, VGG16, AlexNet, Shallow
from jiqa.models.resnet import ResNet18, ResNet50
from jiqa.models.transformer import DINOv2Small
from jiqa.models.two_scale import TwoScale
from jiqa.support.errors import choices
from jiqa.support.records import Positive, Record, Side
from jiqa.support.registry import Registry
from jiqa.support.weights.torchvision import IMAGENET_MEAN, IMAGENET_STD

NetworkOptions: TypeAlias = dict[str, bool | int | float | str]
_BUILT_IN: dict[str, type[Network]] = {
    "shallow": Shallow,
    "s_cnn": SCNN,
    "diqam": DIQaM,
    "alexnet": AlexNet,
    "vgg16": VGG16,
    "resnet18": ResNet18,
    "resnet50": ResNet50,
    "dinov2_small": DINOv2Small,
    "two_scale": TwoScale,
    "photo_siglip": PhotoSigLIP,
    "photo_transformers": PhotoTransformers,
    "photo_mobilenet": PhotoMobileNet,
    "photo_resnet18": PhotoResNet,
    "brisque": Brisque,
    "niqe": Niqe,
}
NETWORKS = Registry("network", _BUILT_IN)
RANDOM_WEIGHTS = "random"


class Preprocessing(Record, frozen=True):
    """RGB in 0-1 is shifted and divided by these."""

    mean: tuple[float, float, float] = IMAGENET_MEAN
    std: tuple[Positive, Positive, Positive] = IMAGENET_STD


class Architecture(Record, frozen=True):
    """A network, the weights that it started from, and the input that those weights expect."""

    name: str
    weights: str
    crop: Side
    batch_norm: Literal["frozen", "batch"] = "frozen"
    preprocessing: Preprocessing = Preprocessing()
    rescale: bool = False  # the pretrained kernels, to the size that new ones have

    def __post_init__(self) -> None:
        if self.name not in NETWORKS:
            raise ValueError(f"There is no network '{self.name}'. {choices(self.name, NETWORKS)}")
        if self.crop < NETWORKS[self.name].smallest_side:
            raise ValueError(f"{self.name} needs a crop of at least {NETWORKS[self.name].smallest_side}")

    def build(self, dtype: DTypeLike = jnp.float32, /, **options: Any) -> Network:
        """The options are the network's attributes; and for diqam, `weighted`."""
        kind = WaDIQaM if self.name == "diqam" and options.pop("weighted", False) else NETWORKS[self.name]
        network = kind(dtype=dtype, mean=self.preprocessing.mean, std=self.preprocessing.std, **options)
        if isinstance(network, ResNet18 | ResNet50):
            return network.clone(frozen_batch_norm=self.batch_norm == "frozen")
        return network
