"""`Resize`, nearest and linear, one axis at a time.

Output `o` stands at input position `(o * step + offset) / unit`, held within the image. The three
numbers are fitted to what ONNX Runtime does with a ramp, which covers every coordinate mode.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import attribute
from compiler.ir.builder import Builder
from compiler.ir.geometry import Axis, Geometry
from compiler.ir.layers import View
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import IFMAP, ComputeCost, Layout, Operator, Traits
from compiler.ir.sizes import Patch, Region, Size, Span, ceil_div, larger, smaller
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.operators.blocks import blocks, lane_runs, move_cycles, store, vector_cycles
from compiler.operators.gather import pick_along
from compiler.operators.windows import FLAT, image_use
from grammars.errors import InputError
from grammars.languages.expr import Expr
from grammars.target.machine import Core
from grammars.tooling.arrays import Array
from grammars.tooling.onnx_tools import evaluate

WEIGHT_BITS = 14
_FINEST_UNIT, _LARGEST_POSITION = 1 << 16, 1 << 30
_TOLERANCE = 2e-3  # of a fitted position, in pixels


class Line(NamedTuple):
    step: int
    offset: int
    unit: int
    linear: bool = False


@dataclass(frozen=True)
class Resize(Operator):
    line: Line = Line(1, 0, 1)  # noqa: RUF009
    along_rows: bool = True

    name = "resize"
    traits = Traits(regular=False, keeps_scales=True)

    @property
    def _size(self) -> int:
        return (self.geometry.rows if self.along_rows else self.geometry.columns).size

    def _position(self, output: Size) -> Size:
        step, offset, unit, _ = self.line
        return smaller(larger(output * step + offset, 0), (self._size - 1) * unit)

    def _under(self, outputs: Span) -> Span:
        step, _, unit, linear = self.line
        length = ceil_div((outputs.length - 1) * step, unit) + 1 + linear
        return Span(self._position(outputs.start) // unit, length)

    def needs(self, patch: Patch) -> Region:
        if self.along_rows:
            return patch.out._replace(rows=self._under(patch.out.rows))
        return patch.out._replace(columns=self._under(patch.out.columns))

    def laid_out(self, layout: Layout) -> Self | None:
        return None

    def scratch_words(self, patch: Patch, core: Core) -> Size:
        return 0 if self.along_rows else 2 * core.p_ox

    def numerics(self, given: Given) -> Numerics:
        return {"shift": given.shift_from(given.bits[IFMAP] + WEIGHT_BITS * self.line.linear)}

    def _neighbours(self, b: Builder, outputs: Span, at: Expr) -> list[tuple[Expr, Expr]]:
        """The inputs of one output, counted from the start of the buffer, and their weights."""
        unit, first = self.line.unit, self._under(outputs).start
        position = b.let("position", self._position(outputs.start + at))
        before = b.let("before", position // unit - first)
        if not self.line.linear:
            return [(before, 1)]
        share = b.let("share", (position % unit * (1 << WEIGHT_BITS) + unit // 2) // unit)
        after = b.let("after", ceil_div(position, unit) - first)
        return [(before, (1 << WEIGHT_BITS) - share), (after, share)]

    def _blend(self, b: Builder, terms: list[tuple[dict[str, Expr], Expr]]) -> None:
        if not self.line.linear:
            b.emit("acc_load", **terms[0][0])
            return
        b.emit("acc_set", rows=terms[0][0].get("rows", 1), lanes=terms[0][0]["lanes"])
        for operands, weight in terms:
            b.emit("acc_mac", by=weight, **operands)

    def _write_columns(self, b: Builder, tile: Compute, core: Core) -> None:
        """The lanes cannot stride by fractions, so they take a column's channels instead."""
        out, source, result = tile.patch.out, tile.source, tile.result
        with (
            b.loop("y", 0, out.rows.length) as y,
            b.loop("x", 0, out.columns.length) as x,
            b.tiles("co", "lanes", (0, out.channels.length), core.p_ox) as (co, lanes),
        ):
            terms = []
            for at, (column, weight) in enumerate(self._neighbours(b, out.columns, x)):
                line = {"sram": tile.scratch + at * core.p_ox, "lanes": lanes}
                strides = {"sram_stride": 1, "source_stride": source.channel_stride}
                ends = {"sram": line["sram"], "source": source.at(y, co, column)}
                b.emit("copy", **ends, words=1, runs=lanes, **strides)
                terms.append((line, weight))
            self._blend(b, terms)
            b.add(store(tile, sram=tile.scratch, lanes=lanes))
            strides = {"sram_stride": result.channel_stride, "source_stride": 1}
            ends = {"sram": result.at(y, co, x), "source": tile.scratch}
            b.emit("copy", **ends, words=1, runs=lanes, **strides)

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        if not self.along_rows:
            self._write_columns(b, tile, core)
            return
        with blocks(b, tile, core) as block:
            rows = self._neighbours(b, tile.patch.out.rows, block.y)
            self._blend(b, [(block._replace(y=row).within(tile.source), by) for row, by in rows])
            b.add(store(tile, **block.within(tile.result)))

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        channels, words, linear = patch.out.channels.length, patch.out.words, self.line.linear
        inputs, moves, products = 1 + linear, 2 + 2 * linear, 2 * linear
        if self.along_rows:
            cycles = moves * lane_runs(patch, core) * move_cycles(channels, core)
            cycles = cycles + products * vector_cycles(patch, core)
            return ComputeCost(cycles, 0, products * words, inputs * words, words)
        rate, full, rest = core.sram_words_per_cycle, channels // core.p_ox, channels % core.p_ox
        copying = full * ceil_div(2 * core.p_ox, rate) + ceil_div(2 * rest, rate)
        blending = moves * move_cycles(1, core) + products * core.vector_cycles
        column = (inputs + 1) * copying + ceil_div(channels, core.p_ox) * blending
        cycles = patch.out.rows.length * patch.out.columns.length * column
        return ComputeCost(
            cycles, 0, products * words, (2 * inputs + 1) * words, (inputs + 2) * words
        )


def add_resize(
    node: NodeProto, draft: Draft, view: View, axis: int, size: int, line: Line, name: str = ""
) -> View:
    """Along one of the last two axes of an image. `name` is the model's result, if this is it."""
    use = image_use(node, draft, view)
    axes = [Axis(each, each) for each in view.shape[2:]]
    axes[axis - 2] = replace(axes[axis - 2], out=size)
    geometry = Geometry(view.shape[0], 1, 1, view.shape[1], *[FLAT, *axes][-2:])
    op = Resize(geometry, line, along_rows=axis < len(view.axes) - 1)
    result = views.in_order(name, (*view.shape[:axis], size, *view.shape[axis + 1 :]))
    fields: dict[str, Any] = {} if name else {"bound": draft.bound_of(view), "part": f"axis{axis}"}
    return draft.add(node, op, {IFMAP: use}, result, **fields)


def _positions(node: NodeProto, draft: Draft, axis: int) -> Array:
    """Where each output along an axis stands in the input."""
    graph, shape = draft.graph, draft.shape(node.input[0])
    ramp = np.arange(shape[axis], dtype=np.float32).reshape(-1, *[1] * (len(shape) - axis - 1))
    values = {name: graph.constants[name] for name in node.input[1:] if name}
    values[node.input[0]] = np.ascontiguousarray(np.broadcast_to(ramp, shape))
    try:
        result = evaluate([node], values, node.output, graph.opsets)[node.output[0]]
    except InputError:
        raise StaysOnHost("ONNX Runtime cannot run it") from None
    lines = np.moveaxis(result, axis, 0).reshape(result.shape[axis], -1)
    if np.abs(lines[:, [0, -1]] - lines[:, lines.shape[1] // 2, None]).max() > _TOLERANCE:
        raise StaysOnHost("it extrapolates")
    return np.asarray(lines[:, 0], np.float64)


def _steps(node: NodeProto, draft: Draft, size: int, out: int) -> Iterator[Fraction]:
    yield from (Fraction(size, out), Fraction(size - 1, max(out - 1, 1)), Fraction(0))
    given = (draft.graph.constants[name] for name in node.input[1:] if name)
    scales = [scale for array in given if array.dtype.kind == "f" for scale in array.ravel()]
    for scale in (*scales, *attribute(node, "scales", ())):
        if scale > 0:
            yield Fraction(1 / float(scale)).limit_denominator(1 << 12)


def _fit(positions: Array, size: int, step: Fraction, linear: bool) -> Line | None:
    outputs, coarsest = np.arange(len(positions)), 4 * step.denominator
    finest = min(_FINEST_UNIT, _LARGEST_POSITION // (size + 1 + int(step)))
    unit = finest // coarsest * coarsest if linear else coarsest
    if not 0 < unit <= finest:
        return None
    gaps = positions * unit - outputs * int(step * unit)
    inside = (positions > 0) & (positions < size - 1)
    offsets = (gaps[inside] if inside.any() else gaps)[:1] if linear else gaps[positions > 0]
    line = Line(int(step * unit), round(offsets.max()) if len(offsets) else 0, unit, linear)
    fitted = (outputs * line.step + line.offset).clip(0, (size - 1) * unit) / unit
    error = np.abs((fitted if linear else np.floor(fitted)) - positions).max()
    return line if error <= _TOLERANCE else None


def _take(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node)
    source, result = draft.shape(node.input[0]), draft.shape(node.output[0])
    if not all(name in draft.graph.constants for name in node.input[1:] if name):
        raise StaysOnHost("its scales are computed at run time")
    mode, shrinks = attribute(node, "mode", "nearest"), any(map(int.__lt__, result, source))
    if mode == "cubic" or (mode != "nearest" and shrinks and attribute(node, "antialias")):
        raise StaysOnHost("only nearest and linear interpolation are mapped")
    changed = [axis for axis, size in enumerate(source) if size != result[axis]]
    order = (0, 3, 1, 2) if len(source) == 4 and 1 in changed else tuple(range(len(source)))
    if len(source) not in (3, 4) or set(changed) & set(order[:2]):
        raise StaysOnHost("it resizes other axes than a height and a width")
    passes: list[tuple[int, Array, Line | None]] = []
    for at, axis in enumerate(order[2:], 2):
        positions = _positions(node, draft, axis)
        same_size = len(positions) == source[axis]
        if not same_size or np.abs(positions - range(source[axis])).max() > _TOLERANCE:
            steps = _steps(node, draft, source[axis], result[axis])
            fits = (_fit(positions, source[axis], step, mode != "nearest") for step in steps)
            passes.append((at, positions, next(filter(None, fits), None)))
    if mode != "nearest" and not all(line for *_, line in passes):
        raise StaysOnHost("its positions are not evenly spaced")
    view, output = views.transposed(draft.view(node.input[0]), order), node.output[0]
    # Columns are the slower pass, so they go where the image is smaller.
    passes = passes if shrinks else passes[::-1]
    for at, positions, line in passes:
        name = output if at == passes[-1][0] and list(order) == sorted(order) else ""
        if line:
            view = add_resize(node, draft, view, at, len(positions), line, name)
        else:
            view = pick_along(node, draft, view, at, positions.round().astype(int).tolist())
    if output not in draft.on_mesh:
        draft.alias(node, output, views.transposed(view, np.argsort(order).tolist()))


TAKES = {"Resize": _take, "Upsample": _take}
