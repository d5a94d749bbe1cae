"""The networks, as Flax modules from images to `[..., outputs]`, and the distances LPIPS and DISTS."""

from jiqa.metrics.dists import DISTS
from jiqa.metrics.lpips import LPIPS
from jiqa.models.diqam import DIQaM, WaDIQaM
from jiqa.models.network import Network
from jiqa.models.plain import SCNN, VGG16, AlexNet, Shallow
from jiqa.models.resnet import BSPIQA, ResNet18, ResNet50
from jiqa.models.transformer import DINOv2Small
from jiqa.models.two_scale import TwoScale
from jiqa.models.weights.pretrained import load_pretrained

__all__ = [
    "BSPIQA",
    "DISTS",
    "LPIPS",
    "SCNN",
    "VGG16",
    "AlexNet",
    "DINOv2Small",
    "DIQaM",
    "Network",
    "ResNet18",
    "ResNet50",
    "Shallow",
    "TwoScale",
    "WaDIQaM",
    "load_pretrained",
]
