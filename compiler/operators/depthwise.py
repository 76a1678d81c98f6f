"""Depthwise convolutions. Every channel has its own input, so the rows cannot be channels."""

from dataclasses import dataclass, replace
from typing import Self

from compiler.ir.builder import Builder
from compiler.ir.nest import Compute
from compiler.ir.operator import FILTERS, ComputeCost, Layout, Traits
from compiler.ir.sizes import Patch, ceil_div
from compiler.operators.blocks import move_cycles, store
from compiler.operators.weighted import Weighted
from compiler.operators.windows import line_words
from grammars.languages.expr import Expr, maximum, minimum
from grammars.target.machine import Core


@dataclass(frozen=True)
class Depthwise(Weighted):
    stacked: bool = False  # the array's rows are output rows; otherwise only one row works

    name = "depthwise"
    traits = Traits(absorbs_scales=True)

    @property
    def short_name(self) -> str:
        return "dw"

    def laid_out(self, layout: Layout) -> Self | None:
        rows = self.geometry.rows
        if layout == Layout.STACKED and rows.dilation == 1 and rows.stride < rows.kernel:
            return replace(self, stacked=True)
        return super().laid_out(layout)

    def _multiply(self, b: Builder, line: Expr, weights: Expr, lanes: Expr, **rows: Expr) -> None:
        columns = self.geometry.columns
        b.emit("prefetch", sram=line, words=columns.reach(lanes), stride=columns.stride)
        with b.loop("kx", 0, columns.kernel, keep=True) as kx:
            b.emit("mac", sram=weights + kx, tap=kx * columns.dilation, lanes=lanes, **rows)

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        rows, columns, filters = self.geometry.rows, self.geometry.columns, tile.operands[FILTERS]
        out, stack = tile.patch.out, core.p_of if self.stacked else 1
        with (
            b.loop("co", 0, out.channels.length) as co,
            b.tiles("y", "block_rows", (0, out.rows.length), stack) as (y, height),
            b.tiles("x", "lanes", (0, out.columns.length), core.p_ox) as (x, lanes),
        ):
            size = {"rows": height if self.stacked else 1, "lanes": lanes}
            b.add(self.load_bias(tile, sram=self.bias_at(tile, co), lane_stride=0, **size))
            with b.loop("iy", 0, rows.reach(height) if self.stacked else rows.kernel) as iy:
                line = tile.source.at(
                    y * tile.row_pitch + iy * rows.dilation, co, x * columns.stride
                )
                if self.stacked:
                    # The input row goes into all the output rows whose window holds it.
                    top = b.let("top", maximum(ceil_div(iy - rows.kernel + 1, rows.stride), 0))
                    reached = b.let("reached", minimum(iy // rows.stride + 1, height) - top)
                    weights = b.let(
                        "weights", filters.at(0, co, (iy - top * rows.stride) * columns.kernel)
                    )
                    upwards = -rows.stride * columns.kernel
                    self._multiply(
                        b, line, weights, lanes, row=top, rows=reached, row_stride=upwards
                    )
                else:
                    self._multiply(b, line, filters.at(0, co, iy * columns.kernel), lanes)
            self.scale_channels(b, tile, co, **size)
            b.add(
                store(
                    tile, sram=tile.result.at(y, co, x), row_stride=tile.result.row_stride, **size
                )
            )

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        geometry, columns = self.geometry, self.geometry.columns
        channels, rows, width = (span.length for span in patch.out[1:])
        lane_blocks = ceil_div(width, core.p_ox)
        lines = rows * geometry.rows.kernel
        moves = rows * (2 * move_cycles(1, core) + self.channel_scales)
        if self.stacked:
            stacks = ceil_div(rows, core.p_of)
            lines = (rows - stacks) * geometry.rows.stride + stacks * geometry.rows.kernel
            moves = 2 * move_cycles(rows, core) + stacks * self.channel_scales
        cycles = channels * lane_blocks * (lines * (columns.stride // 2 + columns.kernel) + moves)
        weights = rows * lane_blocks * (geometry.taps + self.bias_pitch)
        loads = channels * (lines * line_words(columns, width, lane_blocks) + weights)
        return ComputeCost(cycles, patch.out.words * geometry.taps, 0, loads, patch.out.words)

    def __str__(self) -> str:
        return self.geometry.describe(self.short_name)
