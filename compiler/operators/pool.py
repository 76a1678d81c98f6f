"""Pools, and the mean, sum or maximum over any axes. One row of lanes works at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import ClassVar, Self

from onnx import NodeProto

from compiler.frontend.graph import attribute
from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Access, Axis, Geometry
from compiler.ir.layers import Bound, Use, View
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import IFMAP, ComputeCost, Layout, Operator, Traits
from compiler.ir.sizes import Patch, Size, ceil_div
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.frames import CHANNEL, COLUMN, IMAGE, ROW, Frame, Place, places_of
from compiler.operators.blocks import lane_runs, move_cycles, store
from compiler.operators.copy import UNNAMED
from compiler.operators.rescale import add_scaling
from compiler.operators.windows import (
    FLAT,
    image_shapes,
    image_use,
    line_words,
    same_padding,
    window_axes,
)
from grammars.languages.expr import Expr, maximum, minimum
from grammars.languages.isa import WORD_MIN
from grammars.target.machine import Core

_LARGEST_WINDOW = 1 << 14
_LARGEST_REDUCTION = 4096  # a core holds all of a window, so more goes by rows and then by columns


def _is_global(axis: Axis) -> bool:
    return axis == Axis(axis.size, 1, axis.size, axis.size)


@dataclass(frozen=True)
class _Pool(Operator):
    tap: ClassVar[str]

    @property
    def short_name(self) -> str:
        return self.name.removesuffix("pool")

    @property
    def _line_stride(self) -> int:
        """With one output column there is no use for a strided, and so slower, prefetch."""
        return self.geometry.columns.stride if self.geometry.columns.out > 1 else 1

    def laid_out(self, layout: Layout) -> Self | None:
        rows, columns = self.geometry.rows, self.geometry.columns
        if layout == Layout.FLAT and _is_global(rows) and _is_global(columns):
            pixels = rows.size * columns.size
            row = Axis(pixels, 1, pixels, pixels)
            return replace(self, geometry=replace(self.geometry, rows=FLAT, columns=row))
        return None

    def numerics(self, given: Given) -> Numerics:
        return {"shift": given.shift_from(given.bits[IFMAP])}

    def finish(self, b: Builder, tile: Compute, y: Expr, x: Expr, lanes: Expr) -> None:
        """What happens to a row of lanes after its last tap."""

    def finish_cost(self, patch: Patch, core: Core) -> tuple[Size, Size]:
        """Its cycles and vector operations."""
        return 0, 0

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        rows, columns, out = self.geometry.rows, self.geometry.columns, tile.patch.out
        with (
            b.loop("y", 0, out.rows.length) as y,
            b.loop("co", 0, out.channels.length) as co,
            b.tiles("x", "lanes", (0, out.columns.length), core.p_ox) as (x, lanes),
        ):
            b.emit("acc_set", lanes=lanes, value=self.traits.padding_word)
            with b.loop("ky", 0, rows.kernel) as ky:
                line = tile.source.at(
                    y * tile.row_pitch + ky * rows.dilation, co, x * columns.stride
                )
                b.emit("prefetch", sram=line, words=columns.reach(lanes), stride=self._line_stride)
                with b.loop("kx", 0, columns.kernel) as kx:
                    b.emit(self.tap, tap=kx * columns.dilation, lanes=lanes)
            self.finish(b, tile, y, x, lanes)
            b.add(store(tile, sram=tile.result.at(y, co, x), lanes=lanes))

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        geometry, columns, words = self.geometry, self.geometry.columns, patch.out.words
        channels, rows, width = (span.length for span in patch.out[1:])
        line = self._line_stride // 2 + columns.kernel * core.vector_cycles
        each = geometry.rows.kernel * line + 2 * move_cycles(1, core)
        lines = channels * rows * geometry.rows.kernel
        loads = lines * line_words(columns, width, ceil_div(width, core.p_ox))
        cycles, operations = self.finish_cost(patch, core)
        cycles = cycles + channels * lane_runs(patch, core) * each
        return ComputeCost(cycles, 0, words * geometry.taps + operations, loads, words)

    def __str__(self) -> str:
        return self.geometry.describe(self.short_name)


@dataclass(frozen=True)
class MaxPool(_Pool):
    name, tap = "maxpool", "line_max"
    traits = Traits(padding_word=WORD_MIN, keeps_scales=True)


def _counted(axis: Axis, output: Expr) -> Expr:
    """How many taps of an output's window an average divides by."""
    if axis.counted is None:
        return axis.kernel
    first, end = (ceil_div(edge - output * axis.stride, axis.dilation) for edge in axis.counted)
    return maximum(minimum(end, axis.kernel) - maximum(first, 0), 1)


@dataclass(frozen=True)
class AveragePool(_Pool):
    name, tap = "avgpool", "line_sum"
    traits = Traits(keeps_scales=True)

    def finish(self, b: Builder, tile: Compute, y: Expr, x: Expr, lanes: Expr) -> None:
        rows, columns, out = self.geometry.rows, self.geometry.columns, tile.patch.out
        high = b.let("taps_high", _counted(rows, out.rows.start + y))
        if columns.counted is None:
            b.emit("acc_divide", lanes=lanes, by=high * columns.kernel)
            return
        with b.loop("lane", 0, lanes) as lane:
            wide = _counted(columns, out.columns.start + x + lane)
            b.emit("acc_divide", lane=lane, lanes=1, by=high * wide)

    def finish_cost(self, patch: Patch, core: Core) -> tuple[Size, Size]:
        words, runs = patch.out.words, patch.out.channels.length * lane_runs(patch, core)
        return (words if self.geometry.columns.counted else runs) * core.vector_cycles, words


def _pool(node: NodeProto, use: Use, axes: Sequence[Axis]) -> _Pool:
    rows, columns = [FLAT, *axes][-2:]
    images, planes, _, _ = use.access.extent
    kind = MaxPool if "Max" in node.op_type else AveragePool
    return kind(Geometry(images, 1, 1, planes, rows, columns))


def _take_pool(node: NodeProto, draft: Draft) -> None:
    source, result = image_shapes(node, draft)
    if draft.graph.uses_later_outputs(node):
        raise StaysOnHost("its indices are used")
    kernel = attribute(node, "kernel_shape")
    trailing = (attribute(node, "pads") or [0] * 2 * len(kernel))[len(kernel) :]
    axes = []
    for axis, after in zip(window_axes(node, source, result, kernel), trailing, strict=True):
        axis = same_padding(node, axis)
        if axis.pad >= axis.span or (axis.out - 1) * axis.stride >= axis.pad + axis.size:
            raise StaysOnHost("a window lies wholly in the padding")
        first, end = axis.pad, axis.pad + axis.size
        if attribute(node, "count_include_pad"):
            same = attribute(node, "auto_pad", "").startswith("SAME")
            first, end = 0, axis.reach(axis.out) if same else end + after
        varies = node.op_type == "AveragePool" and (first > 0 or end < axis.reach(axis.out))
        axes.append(replace(axis, counted=(first, end)) if varies else axis)
    if all(_is_global(replace(axis, stride=axis.size)) for axis in axes):
        _reduce(node, draft, set(range(2, len(source))))
        return
    if prod(axis.span for axis in axes) > _LARGEST_WINDOW:
        raise StaysOnHost(f"its window has more than {_LARGEST_WINDOW} elements")
    use = image_use(node, draft, draft.view(node.input[0]))
    draft.add(node, _pool(node, use, axes), {IFMAP: use}, views.in_order(node.output[0], result))


def _reduction_frame(view: View, draft: Draft, axes: set[int]) -> tuple[Frame, bool]:
    """The reduced axes are the rows, and the columns too if they are what runs along memory."""
    places = places_of(view, draft.stored(view))
    finest = min(places, key=lambda place: abs(place.stride), default=None)
    columns_too = finest is None or finest.axis in axes

    def level_of(place: Place) -> int:
        if place.axis in axes:
            return max(place.level, ROW) if columns_too else ROW
        if place.level == IMAGE:
            return IMAGE
        return COLUMN if place.level > CHANNEL and not columns_too else CHANNEL

    return Frame.of(view, places, list(map(level_of, places))), columns_too


def _reduce(node: NodeProto, draft: Draft, axes: set[int]) -> None:
    view, output = draft.view(node.input[0]), node.output[0]
    frame, columns_too = _reduction_frame(view, draft, axes)
    use, (images, planes, height, width) = frame.use(view), frame.extent
    if max(height, width * columns_too) > _LARGEST_WINDOW:
        raise StaysOnHost(f"it reduces an axis of more than {_LARGEST_WINDOW} elements")
    kept = [place._replace(size=1) if place.axis in axes else place for place in frame.places]
    result = views.reshaped(replace(frame, places=kept).result(output), draft.shape(output))
    assert result, "only axes of length 1 come or go"
    columns = Axis(width, 1, width, width) if columns_too else Axis(width, width)
    inner = {"bound": draft.bound_of(view)}
    if columns_too and height > 1 and height * width > _LARGEST_REDUCTION:
        by_rows = _pool(node, use, [Axis(height, height), columns])
        rows = draft.add(node, by_rows, {IFMAP: use}, UNNAMED, part="rows", **inner)
        use, columns = Use(rows.tensor, 0, Access.dense((images, planes, height, 1))), FLAT
    op = _pool(node, use, [Axis(height, 1, height, height), columns])
    if node.op_type != "ReduceSum":
        draft.add(node, op, {IFMAP: use}, result)
        return
    count = prod(view.shape) // prod(result.shape)
    bound = Bound(output, 1 / count)
    mean = draft.add(node, op, {IFMAP: use}, result._replace(tensor=""), part="mean", bound=bound)
    add_scaling(node, draft, mean, Constant.full(count), Constant.full(0), output)


def _take_global(node: NodeProto, draft: Draft) -> None:
    _reduce(node, draft, set(range(2, len(draft.shape(node.input[0])))))


def _take_reduction(node: NodeProto, draft: Draft) -> None:
    rank, given = len(draft.shape(node.input[0])), draft.graph.setting(node, "axes", 1, ())
    draft.shape(node.output[0])
    if given is None or not rank or (not len(given) and attribute(node, "noop_with_empty_axes")):
        raise StaysOnHost("its axes are not constant, or it has none")
    axes = {int(axis) % rank for axis in given} or set(range(rank))
    if not draft.places.is_layer(node):
        draft.require_mesh(node)
    _reduce(node, draft, axes)


TAKES = {
    **dict.fromkeys(("MaxPool", "AveragePool"), _take_pool),
    **dict.fromkeys(("GlobalMaxPool", "GlobalAveragePool"), _take_global),
    **dict.fromkeys(("ReduceMean", "ReduceMax", "ReduceSum"), _take_reduction),
}
