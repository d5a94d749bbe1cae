"""ONNX's back end for a policy's views. It works from the input's shape, which leaves the height and width free."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jiqa.images.views import Filter, box_factor, reflected
from jiqa.scoring.onnx_graph import Graph, Value

_WEIGHT_UNIT = 2**22  # Pillow's weights have so many bits


class OnnxViews:
    """For uint8 `[batch, height, width, 3]`."""

    def __init__(self, graph: Graph) -> None:
        self.xp = graph

    def size(self, images: Value) -> tuple[Any, ...]:
        return images.length(1), images.length(2)

    def resized(self, images: Value, size: Sequence[Any], kind: Filter) -> Any:
        """As Pillow does it: across and then down, each rounded to bytes."""
        planes = self._bilinear(images, size) if kind == "bilinear" else self._bicubic(images, size)
        return planes.astype(np.uint8).transpose(0, 2, 3, 1)

    def whole(self, images: Value) -> Any:
        return self.xp.node("Unsqueeze", images, [1])

    def squares(self, images: Value, tops: Any, lefts: Any, side: int) -> Any:
        height, width = self.size(images)
        rows = reflected(self.xp.value(tops), side, height, self.xp).reshape(-1, side, 1)
        columns = reflected(self.xp.value(lefts), side, width, self.xp).reshape(-1, 1, side)
        return self.xp.node("Gather", images.reshape(0, -1, 3), rows * width + columns, axis=1)

    def joined(self, parts: Sequence[Value]) -> Any:
        return self.xp.node("Concat", *parts, axis=1)

    def strip(self, parts: Sequence[Value], width: int) -> Any:
        return self.joined([part.reshape(0, -1, width, 3) for part in parts])

    def _bilinear(self, images: Value, size: Sequence[Any]) -> Any:
        """Pillow's arithmetic to the bit, which ONNX's Resize is not."""
        graph = self.xp
        planes = images.transpose(0, 3, 1, 2).astype(np.float64)
        for lengths in reversed(list(zip(self.size(images), size, strict=True))):
            old, new = (graph.value(length, np.float64) for length in lengths)
            scale = old / new
            offsets = (graph.arange(old) + 0.5).reshape(-1, 1) - (graph.arange(new) + 0.5) * scale
            triangles = graph.maximum(graph.maximum(scale, 1) - graph.node("Abs", offsets), 0)
            weights = graph.node("Round", triangles / triangles.sum(0) * _WEIGHT_UNIT) / _WEIGHT_UNIT
            planes = self._rounded(planes @ weights).transpose(0, 1, 3, 2)
        return planes

    def _bicubic(self, images: Value, size: Sequence[Any]) -> Any:
        """After means over boxes."""
        graph = self.xp
        height, width = self.size(images)
        factor = box_factor((height, width), size, graph)
        down, across = height // factor, width // factor
        trimmed = graph.node("Slice", images, [0, 0], graph.vector([down * factor, across * factor]), [1, 2])
        boxes = trimmed.reshape(0, down, factor, across, factor, 3).astype(np.float32)
        planes = self._rounded(graph.node("ReduceMean", boxes, [2, 4], keepdims=0)).transpose(0, 3, 1, 2)
        cubic: dict[str, Any] = {"mode": "cubic", "cubic_coeff_a": -0.5, "antialias": 1, "exclude_outside": 1}
        for rows in (down, size[0]):
            shape = graph.vector([images.length(0), 3, rows, size[1]])  # ONNX Runtime's optimiser misreads `axes`
            planes = self._rounded(graph.node("Resize", planes, None, None, shape, **cubic))
        return planes

    def _rounded(self, levels: Value) -> Any:
        return self.xp.promoted("Clip", self.xp.node("Floor", levels + 0.5), 0, 255)
