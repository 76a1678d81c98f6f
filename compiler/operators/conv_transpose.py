"""Transposed convolutions. Each output meets only the taps that fall on real inputs.

Outputs that are a stride apart meet the same taps. Such a *phase* of a row is an ordinary
convolution, and a row's phases are interleaved once their sums are complete.
"""

from dataclasses import dataclass, replace
from typing import Self

from onnx import NodeProto

from compiler.frontend.graph import attribute
from compiler.ir.builder import Builder
from compiler.ir.geometry import Axis
from compiler.ir.nest import Compute, Rows
from compiler.ir.operator import FILTERS, ComputeCost, Layout, Traits
from compiler.ir.sizes import Patch, Size, ceil_div, smaller
from compiler.lowering.draft import Draft
from compiler.operators.blocks import Block
from compiler.operators.conv import Conv, add_filter_layer, filters_of
from compiler.operators.windows import image_shapes, window_axes
from grammars.languages.expr import Expr
from grammars.target.machine import Core


def _taps(axis: Axis, output: Size) -> tuple[Size, Size]:
    """The first tap of an output that falls on a real input, and how many do."""
    first = (axis.pad - output) % axis.upsample
    return first, ceil_div(axis.kernel - first, axis.upsample)


@dataclass(frozen=True)
class ConvTranspose(Conv):
    name = "conv_transpose"
    traits = Traits(sums_channels=True, regular=False, absorbs_scales=True)

    @property
    def short_name(self) -> str:
        return "upconv"

    @property
    def macs(self) -> int:
        geometry = self.geometry
        inputs = geometry.rows.size * geometry.columns.size
        return super().macs // geometry.output.pixels * min(inputs, geometry.output.pixels)

    def laid_out(self, layout: Layout) -> Self | None:
        return None

    def scratch_words(self, patch: Patch, core: Core) -> Size:
        return patch.out.columns.length * smaller(patch.out.channels.length, core.p_of)

    def _phase(self, b: Builder, tile: Compute, block: Block, phase: Expr, core: Core) -> None:
        """`block` spans the phase: its `x` is where that starts in the row, phase by phase."""
        rows, columns, filters = self.geometry.rows, self.geometry.columns, tile.operands[FILTERS]
        out, source = tile.patch.out, self.needs(tile.patch)
        y, x = out.rows.start + block.y, out.columns.start + phase
        ky, high = map(b.let, ("ky_first", "taps_high"), _taps(rows, y))
        kx, wide = map(b.let, ("kx_first", "taps_wide"), _taps(columns, x))
        top = b.let("top", (y + ky - rows.pad) // rows.upsample - source.rows.start)
        left = b.let("left", (x + kx - columns.pad) // columns.upsample - source.columns.start)

        def multiply() -> None:
            with b.loop("ty", 0, high * smaller(wide, 1)) as ty:
                line = b.let("inputs", tile.source.at(top + ty, 0, left + lanes.start))
                tap = (ky + ty * rows.upsample) * columns.kernel + kx
                weights = b.let("weights", filters.at(0, block.channel, tap))
                with b.loop("ci", 0, tile.patch.inner.length, keep=True) as ci:
                    inputs = line + ci * tile.source.channel_stride
                    b.emit("prefetch", sram=inputs, words=lanes.length + wide - 1)
                    with b.loop("tx", 0, wide, keep=True) as tx:
                        weight = weights + ci * self.geometry.taps + tx * columns.upsample
                        stride = filters.channel_stride
                        b.emit("mac", sram=weight, row_stride=stride, tap=tx, **part.size)

        with b.tiles("x", "lanes", (0, block.lanes), core.p_ox) as lanes:
            part = block._replace(x=block.x + lanes.start, lanes=lanes.length)
            sums = {"sram": tile.scratch + part.x, "row_stride": out.columns.length, **part.size}
            self.accumulate(b, tile, part, core, multiply, sums)

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        out, stride = tile.patch.out, self.geometry.columns.upsample
        width, result = out.columns.length, tile.result

        def span_of(phase: Expr) -> Block:
            start = b.let("phase_begin", phase * (width // stride) + smaller(phase, width % stride))
            return Block(y, channel, start, rows, b.let("count", ceil_div(width - phase, stride)))

        with (
            b.loop("y", 0, out.rows.length) as y,
            b.tiles("co", "block_rows", (0, out.channels.length), core.p_of) as (channel, rows),
        ):
            with b.loop("phase", 0, smaller(stride, width)) as phase:
                self._phase(b, tile, span_of(phase), phase, core)
            with b.when(tile.patch.last), b.loop("phase", 0, smaller(stride, width)) as phase:
                _interleave(b, span_of(phase), tile.scratch, width, result.moved(0, phase), stride)

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        rows, columns, out = self.geometry.rows, self.geometry.columns, patch.out
        row_taps = sum(
            ceil_div(out.rows.length - phase, rows.upsample)
            * _taps(rows, out.rows.start + phase)[1]
            for phase in range(rows.upsample)
        )
        parts, lines = [], patch.last * out.rows.length * out.channels.length
        for phase in range(columns.upsample):
            count = ceil_div(out.columns.length - phase, columns.upsample)
            wide = _taps(columns, out.columns.start + phase)[1]
            window = Axis(0, 0, wide)
            parts.append(self.lanes_cost(patch, core, count, row_taps * smaller(wide, 1), window))
            copying = lines * ceil_div(2 * count, core.sram_words_per_cycle)
            parts.append(ComputeCost(copying, 0, 0, lines * count, lines * count))
        return ComputeCost.total(*parts)


def _interleave(
    b: Builder, phase: Block, sums: Expr, width: Expr, result: Rows, stride: int
) -> None:
    with b.loop("line", 0, phase.rows) as line:
        ends = {"sram": result.at(phase.y, phase.channel + line), "source": sums + line * width}
        ends["source"] += phase.x
        b.emit("copy", **ends, words=1, runs=phase.lanes, sram_stride=stride, source_stride=1)


def _take(node: NodeProto, draft: Draft) -> None:
    """It equals a convolution with mirrored filters, over an input with zeros between elements."""
    source, result = image_shapes(node, draft)
    filters, groups = filters_of(node, draft, source, transposed=True), attribute(node, "group", 1)
    kernel, mode = filters.value.shape[2:], attribute(node, "auto_pad", "NOTSET")
    filters = filters.then("reshape", (groups, -1, *filters.value.shape[1:]))
    filters = filters.then("transpose", (0, 2, 1, 3, 4)).then("reshape", (result[1], -1, *kernel))
    filters = filters.then("flip", (2, 3))
    windows = window_axes(node, source, result, kernel[2 - len(source) :])
    extras = attribute(node, "output_padding") or [0] * len(windows)
    axes = []
    for at, (axis, extra) in enumerate(zip(windows, extras, strict=True), -len(windows)):
        cropped = axis.pad
        if attribute(node, "output_shape") or mode.startswith("SAME"):
            total = max(axis.reach(axis.size) + extra - axis.out, 0)
            cropped = total // 2 if mode == "SAME_UPPER" else total - total // 2
        mirrored = replace(axis, stride=1, upsample=axis.stride, pad=axis.span - 1 - cropped)
        if axis.dilation > 1 and any(each.stride > 1 for each in windows):
            filters = filters.then("space", at, axis.dilation)
            mirrored = replace(mirrored, kernel=axis.span, dilation=1)
        axes.append(mirrored)
    kind = ConvTranspose if any(axis.upsample > 1 for axis in axes) else Conv
    add_filter_layer(node, draft, node.input[0], axes, filters, kind)
    spaced = filters.value.shape[2:]
    draft.count_macs(kernel[0] * kernel[1], spaced[0] * spaced[1])


TAKES = {"ConvTranspose": _take}
