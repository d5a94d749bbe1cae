"""The networks, as Flax modules from images to `[batch, outputs]`."""

from jiqa.models.network import Network
from jiqa.models.plain import VGG16, AlexNet, Shallow
from jiqa.models.pretrained import load_pretrained
from jiqa.models.resnet import ResNet18, ResNet50

__all__ = ["VGG16", "AlexNet", "Network", "ResNet18", "ResNet50", "Shallow", "load_pretrained"]
