"""Reads the weights in a .caffemodel, which is one protocol buffer."""

from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

from jiqa.models.weights.layers import Layer
from jiqa.support.errors import InputError

_MOST_BYTES = 2**31 - 1  # as for any protocol buffer
# The fields that are needed, by their numbers. Packed floats are taken as bytes, which NumPy reads at once.
_MESSAGES = {
    "Shape": {"dim": (1, "int64")},
    "Blob": {
        **{side: (number, "int64") for number, side in enumerate(("num", "channels", "height", "width"), start=1)},
        "data": (5, "bytes"),
        "shape": (7, "Shape"),
    },
    "Layer": {"name": (1, "bytes"), "blobs": (7, "Blob")},
    "OldLayer": {"name": (4, "bytes"), "blobs": (6, "Blob")},
    "Net": {"layer": (100, "Layer"), "old_layers": (2, "OldLayer")},
}


def read_layers(file: Path) -> dict[str, Layer]:
    """Read the layers that have a weight and a bias."""
    if file.stat().st_size > _MOST_BYTES:
        raise InputError(f"{file} is above 2 GB, which no Caffe model is. Check the path.")
    try:
        net = _net_class().FromString(file.read_bytes())
        return {
            b"".join(layer.name).decode(errors="replace"): Layer(*map(_array, layer.blobs))
            for layer in [*net.layer, *net.old_layers]
            if len(layer.blobs) == 2
        }
    except (message.DecodeError, ValueError) as error:
        raise InputError(f"{file} is not a whole Caffe model ({error}). Download it again.") from error


def _array(blob: Any) -> np.ndarray:
    shape = [side for shape in blob.shape for side in shape.dim] or [
        *blob.num,
        *blob.channels,
        *blob.height,
        *blob.width,
    ]
    return np.frombuffer(b"".join(blob.data), "<f4").reshape(shape)


def _net_class() -> Any:
    """Every field is declared as repeated, which also reads one that is not."""
    field = descriptor_pb2.FieldDescriptorProto
    schema = descriptor_pb2.FileDescriptorProto(name="caffe.proto")
    for name, fields in _MESSAGES.items():
        described = schema.message_type.add(name=name)
        for key, (number, kind) in fields.items():
            added = described.field.add(name=key, number=number, label=field.LABEL_REPEATED)
            added.type = {"int64": field.TYPE_INT64, "bytes": field.TYPE_BYTES}.get(kind, field.TYPE_MESSAGE)
            if kind in _MESSAGES:
                added.type_name = f".{kind}"
    pool = descriptor_pool.DescriptorPool()
    pool.Add(schema)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Net"))
