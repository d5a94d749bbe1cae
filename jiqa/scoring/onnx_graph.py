"""A small emitter of ONNX nodes, whose values take NumPy's operators. It lets sizes be worked out in the graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike


class Graph:
    """Gathers nodes. It also serves as the `xp` of a policy."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []

    def node(self, kind: str, *inputs: Any, dtype: DTypeLike | None = None, label: str = "", **attributes: Any) -> Any:
        """Add a node, and return its output, which has the type of its first input unless `dtype` says otherwise.

        An input that is not a value becomes a constant, and None is one that is left out.
        """
        values: list[Any] = [None if given is None else self.value(given) for given in inputs]
        output = Value(self, f"jiqa_{len(self.nodes)}", np.dtype(dtype or values[0].dtype))
        names = ["" if value is None else value.name for value in values]
        self.nodes.append(onnx.helper.make_node(kind, names, [output.name], label or None, **attributes))
        return output

    def value(self, given: Any, dtype: DTypeLike | None = None) -> Any:
        if isinstance(given, Value):
            return given if dtype is None else given.astype(dtype)
        array = np.asarray(given, dtype)
        return self.node("Constant", dtype=array.dtype, value=onnx.numpy_helper.from_array(array))

    def name(self, value: "Value", name: str) -> None:
        """Give a value the name that another part of the model knows it by."""
        self.nodes.append(onnx.helper.make_node("Identity", [value.name], [name]))

    def promoted(self, kind: str, *inputs: Any) -> Any:
        """A node whose inputs are first brought to one type, by NumPy's rules."""
        dtype = np.result_type(*(given.dtype if isinstance(given, Value) else given for given in inputs))
        return self.node(kind, *(self.value(given, dtype) for given in inputs))

    def vector(self, integers: Sequence[Any]) -> Any:
        if not any(isinstance(each, Value) for each in integers):
            return self.value(integers)
        return self.node("Concat", *(self.node("Unsqueeze", each, [0]) for each in integers), axis=0)

    def arange(self, count: Any) -> Any:
        return self.promoted("Range", 0, count, 1)

    def top_k(self, values: "Value", count: Any) -> tuple[Any, Any]:
        """The highest along the last axis, and their places."""
        highest = self.node("TopK", values, self.vector([count]))
        places = Value(self, f"{highest.name}_places", np.dtype(np.int64))
        self.nodes[-1].output.append(places.name)
        return highest, places

    minimum = partialmethod(promoted, "Min")
    maximum = partialmethod(promoted, "Max")


@dataclass(frozen=True)
class Value:
    graph: Graph
    name: str
    dtype: np.dtype

    __array_ufunc__ = None  # so that an array on the left leaves the operator to this

    def length(self, axis: int) -> Any:
        return self.graph.node("Gather", self.graph.node("Shape", self, dtype=np.int64), axis)

    def astype(self, dtype: DTypeLike) -> Any:
        if self.dtype == dtype:
            return self
        return self.graph.node("Cast", self, dtype=dtype, to=onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def reshape(self, *shape: Any) -> Any:
        """A 0 keeps the length of that axis."""
        return self.graph.node("Reshape", self, self.graph.vector(shape))

    def transpose(self, *axes: int) -> Any:
        return self.graph.node("Transpose", self, perm=axes)

    def sum(self, axis: int) -> Any:
        return self.graph.node("ReduceSum", self, [axis], keepdims=0)

    def _left(self, kind: str, other: Any) -> Any:
        return self.graph.promoted(kind, self, other)

    def _right(self, kind: str, other: Any) -> Any:
        return self.graph.promoted(kind, other, self)

    __add__ = __radd__ = partialmethod(_left, "Add")
    __mul__ = __rmul__ = partialmethod(_left, "Mul")
    __sub__ = partialmethod(_left, "Sub")
    __rsub__ = partialmethod(_right, "Sub")
    __truediv__ = __floordiv__ = partialmethod(_left, "Div")  # `/` is for floats, and `//` for integers from 0 up
    __mod__ = partialmethod(_left, "Mod")
    __matmul__ = partialmethod(_left, "MatMul")
