"""Reads the text of a compiled XLA program, and counts the bytes and the arithmetic of its kernels."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?(%[\w.\-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%[\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)")
_NAME = re.compile(r"%[\w.\-]+")
_SHAPE = re.compile(r"([a-z]\w*)\[([\d,]*)\]")
_TRIP_COUNT = r'"known_trip_count":\{"n":"(\d+)"'
_THUNK = re.compile(r"( *)(?:\d+: (k\w+)|(condition|body):$)")

_COLLECTIVES = {"all-reduce", "all-gather", "all-to-all", "reduce-scatter", "collective-permute"}
_KERNELS = {"fusion", "custom-call", "copy", "sort"}
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
_NO_ARITHMETIC = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "broadcast", "reshape", "transpose", "copy"),
    *("concatenate", "pad", "reverse", "dynamic-update-slice", "dot", "convolution", *_PARTIAL_READS),
}


class Shape(NamedTuple):
    dtype: str
    dimensions: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.dimensions)

    @property
    def bytes(self) -> int:
        bits = re.search(r"\d+", self.dtype)
        return self.size * int(bits[0]) // 8 if bits else self.size


@dataclass(frozen=True, eq=False)
class Instruction:
    operation: str
    shapes: list[Shape]  # several for a tuple
    operands: list["Instruction"]
    attributes: str

    @property
    def bytes(self) -> int:
        return sum(shape.bytes for shape in self.shapes)

    def attribute(self, pattern: str) -> str:
        """The pattern's first group, or nothing."""
        found = re.search(pattern, self.attributes)
        return found[1] if found else ""


class Kernel(NamedTuple):
    calls: int  # more than one inside a loop
    traffic_bytes: int
    product_flops: int  # of convolutions and matrix products
    product_type: str  # "bf16", "tf32" or "f32"
    other_operations: int


class Program:
    """A loop whose length the compiler does not know is taken to make so many `turns`."""

    def __init__(self, text: str, turns: int = 1) -> None:
        self._turns = turns
        self._computations: dict[str, list[Instruction]] = {}
        self._entry = ""
        current: list[Instruction] = []
        named: dict[str, Instruction] = {}
        for line in text.splitlines():
            if heading := _COMPUTATION.match(line):
                current = self._computations[heading[2]] = []
                self._entry = heading[2] if heading[1] else self._entry
            elif found := _INSTRUCTION.match(line):
                name, result, operation, arguments, attributes = found.groups()
                operands = [named[operand] for operand in _NAME.findall(arguments)]
                named[name] = Instruction(operation, _shapes(result), operands, attributes)
                current.append(named[name])
        if not self._entry:
            raise ValueError("This is not the text of a compiled XLA program.")

    def count(self, operation: str) -> int:
        """How often it stands anywhere, fusions and loops included."""
        return sum(each.operation == operation for body in self._computations.values() for each in body)

    def grouped_convolutions(self) -> int:
        """cuDNN has no gradient kernels for these."""
        instructions = (each for body in self._computations.values() for each in body)
        return sum(int(each.attribute(r"(?:feature|batch)_group_count=(\d+)") or 1) > 1 for each in instructions)

    def host_waits(self) -> int:
        """How often a GPU's host must read a result to go on: for a branch, a callback, or an unknown loop."""
        total = 0
        for each, times in self._executed(self._entry):
            if each.operation == "while" and not each.attribute(_TRIP_COUNT):
                total += times * self._turns
            elif each.operation == "conditional" or each.attribute(r'custom_call_target="(\w*callback)'):
                total += times
        return total

    def estimated_cycles(self) -> int:
        """As the TPU's compiler has noted them."""
        executed = self._executed(self._entry)
        return sum(times * int(each.attribute(r'"estimated_cycles":"(\d+)"') or 0) for each, times in executed)

    def gathered_bytes(self) -> int:
        """By the TPU's own gathers, for which its compiler notes no cycles."""
        executed = self._executed(self._entry)
        is_gather = r'(kind=kCustom.*/gather")(?!.*estimated_cycles)'
        return sum(times * each.bytes for each, times in executed if each.attribute(is_gather))

    def collectives(self) -> list[tuple[Instruction, int]]:
        """Each, with how often it runs."""
        return [(each, times) for each, times in self._executed(self._entry) if _is_collective(each)]

    def kernels(self) -> list[Kernel]:
        executed = self._executed(self._entry)
        return [self._kernel(each, calls) for each, calls in executed if each.operation in _KERNELS]

    def _executed(self, computation: str, times: int = 1) -> Iterator[tuple[Instruction, int]]:
        """Each instruction and how often it runs. Every branch counts once."""
        for instruction in self._computations[computation]:
            yield instruction, times
            if instruction.operation == "while":
                trips = int(instruction.attribute(_TRIP_COUNT) or self._turns)
                yield from self._executed(instruction.attribute(r"body=(%[\w.\-]+)"), times * trips)
            elif instruction.operation in {"conditional", "call", "async-start"}:
                for called in _NAME.findall(instruction.attributes.partition("metadata=")[0]):
                    if called in self._computations:
                        yield from self._executed(called, times)

    def _kernel(self, kernel: Instruction, calls: int) -> Kernel:
        if kernel.operation == "fusion":
            body = self._computations[kernel.attribute(r"calls=(%[\w.\-]+)")]
            traffic = _fused_traffic(body)
        else:
            body = [kernel]
            traffic = kernel.bytes + sum(operand.bytes for operand in kernel.operands)
        products = [each for each in body if _product_flops(each)]
        return Kernel(
            calls=calls,
            traffic_bytes=traffic,
            product_flops=sum(map(_product_flops, products)),
            product_type=_product_type(products[0]) if products else "f32",
            other_operations=sum(_other_operations(each) for each in body if each not in products),
        )


def launches_per_step(thunks: str, steps: int) -> float:
    """What the host starts for each of a call's steps, from the dump of its thunks. A CUDA graph is one launch.

    The steps are the turns of the longest loop. The dump has no lengths, so any other loop counts once.
    """
    outside = 0
    loops: list[int] = []
    is_condition = False  # which is not run where the length is known
    skipped_under = math.inf  # the indentation of a thunk whose children are not launched one by one
    for found in filter(None, map(_THUNK.match, thunks.splitlines())):
        indentation, kind, heading = len(found[1]), found[2], found[3]
        if heading:
            is_condition = heading == "condition"
        elif not is_condition and indentation <= skipped_under:
            has_children = kind in {"kWhile", "kSequential"}
            skipped_under = math.inf if has_children else indentation
            if kind == "kWhile" and not indentation:
                loops.append(0)
            elif indentation and loops:
                loops[-1] += not has_children
            else:
                outside += not has_children
    in_a_step = max(loops, default=0) if steps > 1 else 0
    return in_a_step + (outside + sum(loops) - in_a_step) / steps


def _shapes(text: str) -> list[Shape]:
    return [Shape(dtype, _numbers(dimensions)) for dtype, dimensions in _SHAPE.findall(text)]


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))


def _is_collective(instruction: Instruction) -> bool:
    return instruction.operation.removesuffix("-start") in _COLLECTIVES


def _fused_traffic(body: list[Instruction]) -> int:
    """What is only sliced or gathered from is read in part, and what is updated in place is written in part."""

    def bytes_read(array: Instruction) -> int:
        total = 0
        for user in [each for each in body if array in each.operands]:
            if user.operation == "bitcast":
                total += bytes_read(user)
            elif user.operation in _PARTIAL_READS and user.operands[0] is array:
                total += user.bytes
            elif user.operation != "dynamic-update-slice" or user.operands[0] is not array:
                total += array.bytes
        return array.bytes if array is body[-1] else min(total, array.bytes)

    def bytes_written(result: Instruction) -> int:
        if result.operation in {"tuple", "bitcast"}:
            return sum(map(bytes_written, result.operands))
        return result.operands[1].bytes if result.operation == "dynamic-update-slice" else result.bytes

    return bytes_written(body[-1]) + sum(bytes_read(each) for each in body if each.operation == "parameter")


def _product_flops(instruction: Instruction) -> int:
    target = instruction.attribute(r'custom_call_target="(.*?)"')
    if instruction.operation == "dot" or target.startswith("__cublas"):
        left = instruction.operands[0].shapes[0]
        contracted = _numbers(instruction.attribute(r"lhs_contracting_dim\w*\W+?([\[{].*?[\]}])"))
        return 2 * instruction.shapes[0].size * math.prod(left.dimensions[axis] for axis in contracted)
    if instruction.operation == "convolution" or target.startswith("__cudnn$conv"):
        first, second = (operand.shapes[0] for operand in instruction.operands[:2])
        result = instruction.shapes[0]
        # The gradients take as many products as the forward convolution, whose arrays they hold in another order.
        roles = {"__cudnn$convBackwardInput": (first, second), "__cudnn$convBackwardFilter": (second, result)}
        output, weights = roles.get(target, (result, second))
        output_axis = instruction.attribute(r"dim_labels=\w+_(\w+)->").index("o")
        return 2 * output.size * weights.size // weights.dimensions[output_axis]
    return 0


def _product_type(product: Instruction) -> str:
    if product.operands[0].shapes[0].dtype in {"bf16", "f16"}:
        return "bf16"
    return "f32" if product.attribute(r"(?i)operand_precision\W+(highest)") else "tf32"


def _other_operations(instruction: Instruction) -> int:
    """One for each value that it reduces or works out."""
    if instruction.operation in _NO_ARITHMETIC:
        return 0
    counted = instruction.operands[0] if instruction.operation.startswith("reduce") else instruction
    return counted.shapes[0].size if counted.shapes else 0
