"""The float twins of integer activations.

An integer tensor q with a scale and a zero point stands for (q - zero) * scale. Its twin holds that
value clipped to q's range, but not rounded. Readers of q get the twin, so the node that makes q
from it is pruned unless the model really uses the integers, as an output for example.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from onnx import helper

from compiler.frontend.writer import FIRST_OPSET_WITH_OPERANDS, Known, Writer
from grammars.tooling.arrays import Array

Bounds = tuple[float, float]


@dataclass(frozen=True)
class Grid:
    """The names of a scale and a zero point, which default to 1 and 0, and the axis of vectors."""

    scale: str = ""
    zero: str = ""
    axis: int = -1


@dataclass(frozen=True)
class Twin:
    name: str
    grid: Grid


def _limits(dtype: np.dtype[np.generic]) -> Bounds:
    if dtype.itemsize > 1:
        return float(np.iinfo(dtype.name).min), float(np.iinfo(dtype.name).max)
    values = np.arange(256, dtype=np.uint8).view(dtype).astype(np.float32)  # float8 and int4 too
    finite = values[np.isfinite(values)]
    return float(finite.min()), float(finite.max())


class Twins:
    def __init__(self, known: Known) -> None:
        self.known = known
        self.of: dict[str, Twin] = {}
        self.bounds: dict[str, Bounds] = {}  # of float tensors

    def is_uniform(self, grid: Grid) -> bool:
        return all(prod(self.known.shapes.get(name, ())) == 1 for name in (grid.scale, grid.zero))

    def _numbers(self, grid: Grid) -> tuple[Array, Array] | None:
        scale = self.known.value(grid.scale) if grid.scale else np.ones(())
        zero = self.known.value(grid.zero) if grid.zero else np.zeros(())
        if scale is None or zero is None:
            return None
        return scale.astype(np.float32).ravel(), zero.astype(np.float32).ravel()

    def _same(self, a: Grid, b: Grid) -> bool:
        if a.axis != b.axis and not self.is_uniform(a):
            return False
        if (first := self._numbers(a)) and (second := self._numbers(b)):
            return all(map(np.array_equal, first, second))
        return (a.scale, a.zero) == (b.scale, b.zero)

    def _apply(self, writer: Writer, op: str, value: str, operand: str, later_axes: int) -> str:
        """`value` op `operand`. A vector is followed by `later_axes` in what it applies to."""
        number, shape = self.known.value(operand), self.known.shapes.get(operand, ())
        if not operand or (op in ("Add", "Sub") and number is not None and not number.any()):
            return value
        operand = writer.to_float(operand)
        if len(shape) == 1:
            operand = writer.reshape(operand, *((-1, *[1] * later_axes) if shape != (1,) else ()))
        return writer.add(op, value, operand)

    def _later_axes(self, tensor: str, grid: Grid) -> int:
        if self.is_uniform(grid) or grid.axis < 0:
            return max(-1 - grid.axis, 0)
        return len(self.known.shapes[tensor]) - 1 - grid.axis

    def _on_grid(self, writer: Writer, levels: str, grid: Grid, tensor: str) -> str:
        later = self._later_axes(tensor, grid)
        centred = self._apply(writer, "Sub", levels, grid.zero, later)
        return self._apply(writer, "Mul", centred, grid.scale, later)

    def real(self, writer: Writer, tensor: str, grid: Grid) -> str:
        """The float tensor that the integers stand for."""
        if (twin := self.of.get(tensor)) is None:
            return self._on_grid(writer, writer.to_float(tensor), grid, tensor)
        if self._same(twin.grid, grid):
            return twin.name
        later = self._later_axes(twin.name, twin.grid)
        steps = self._apply(writer, "Div", twin.name, twin.grid.scale, later)
        levels = self._apply(writer, "Add", steps, twin.grid.zero, later)
        return self._on_grid(writer, levels, grid, twin.name)

    def range_of(self, grid: Grid, dtype: np.dtype[np.generic]) -> Bounds | None:
        """None unless one known scale holds for the whole tensor."""
        if not self.is_uniform(grid) or not (numbers := self._numbers(grid)):
            return None
        scale, zero = numbers
        low, high = sorted(((np.float32(end) - zero) * scale).item() for end in _limits(dtype))
        return low, high

    def clipped(self, writer: Writer, value: str, grid: Grid, dtype: np.dtype[np.generic]) -> str:
        """`value` within the grid's range. The clip is the main node if there is no other."""
        main = all(node.name != writer.original.name for node in writer.nodes)
        if wanted := self.range_of(grid, dtype):
            low, high = self.bounds.get(value, (-np.inf, np.inf))
            if wanted[0] <= low and high <= wanted[1]:
                return value
            result = writer.clip(value, *wanted, main=main)
            self.bounds[result] = wanted
            return result
        ends = [self._on_grid(writer, writer.constant(end), grid, value) for end in _limits(dtype)]
        if self.is_uniform(grid) and self.known.opset >= FIRST_OPSET_WITH_OPERANDS:
            return writer.add("Clip", value, *ends, main=main)
        return writer.add("Min", writer.add("Max", value, ends[0]), ends[1], main=main)

    def quantise(
        self, writer: Writer, value: str, grid: Grid, dtype: np.dtype[np.generic], index: int = 0
    ) -> None:
        """Make `value` the twin of the original's output, and that output from it."""
        self.of[writer.original.output[index]] = Twin(value, grid)
        if grid.scale:
            zero = grid.zero or writer.constant(0, dtype)
            writer.give(writer.add("QuantizeLinear", value, grid.scale, zero), index)
            return
        if self.known.opset >= FIRST_OPSET_WITH_OPERANDS:
            value = writer.add("Round", value)
        writer.give(writer.add("Cast", value, to=helper.np_dtype_to_tensor_dtype(dtype)), index)
