"""What operators share: the loops over register blocks, and the cost of moving those."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from compiler.ir.builder import Builder
from compiler.ir.geometry import Extent, Geometry
from compiler.ir.nest import Compute, Rows
from compiler.ir.operator import ComputeCost, Layout, Operator, Traits
from compiler.ir.sizes import Patch, Size, ceil_div
from grammars.languages.expr import Expr
from grammars.languages.program import Instruction
from grammars.target.machine import Core


class Block(NamedTuple):
    """The accumulators' place in a tile: one row, some channels and some columns."""

    y: Expr
    channel: Expr
    x: Expr
    rows: Expr
    lanes: Expr

    @property
    def size(self) -> dict[str, Expr]:
        return {"rows": self.rows, "lanes": self.lanes}

    def within(self, buffer: Rows) -> dict[str, Expr]:
        """The operands of an instruction that moves the block to or from a buffer."""
        address = buffer.at(self.y, self.channel, self.x)
        return {"sram": address, "row_stride": buffer.channel_stride, **self.size}


@contextmanager
def blocks(b: Builder, tile: Compute, core: Core) -> Iterator[Block]:
    out = tile.patch.out
    with (
        b.loop("y", 0, out.rows.length) as y,
        b.tiles("co", "block_rows", (0, out.channels.length), core.p_of) as (channel, rows),
        b.tiles("x", "lanes", (0, out.columns.length), core.p_ox) as (x, lanes),
    ):
        yield Block(y, channel, x, rows, lanes)


def store(tile: Compute, **operands: Expr) -> Instruction:
    """The last instruction on a block: it shifts, clips and stores."""
    settings = {name: tile.setting(name) for name in ("shift", "low", "high")}
    return Instruction.of("acc_store", 0, **operands, **settings)


def move_cycles(rows: Size, core: Core, words: Size = 1) -> Size:
    """To move `rows` rows of lanes between SRAM and the registers, a block at a time."""
    row_words, rate = core.p_ox * words, core.sram_words_per_cycle
    full, rest = rows // core.p_of, rows % core.p_of
    return full * ceil_div(core.p_of * row_words, rate) + ceil_div(rest * row_words, rate)


def lane_runs(patch: Patch, core: Core) -> Size:
    """How often the lanes are filled for one channel of a patch."""
    return patch.out.rows.length * ceil_div(patch.out.columns.length, core.p_ox)


@dataclass(frozen=True)
class Elementwise(Operator):
    """It loads a block, changes each value in the accumulators, and stores the block."""

    traits = Traits(in_place=True)

    def change(self, b: Builder, tile: Compute, block: Block) -> None:
        """The instructions between the load and the store."""

    def change_cost(self, patch: Patch, core: Core) -> ComputeCost:
        return ComputeCost()

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        with blocks(b, tile, core) as block:
            b.emit("acc_load", **block.within(tile.source))
            self.change(b, tile, block)
            b.add(store(tile, **block.within(tile.result)))

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        change, words = self.change_cost(patch, core), patch.out.words
        moves = 2 * lane_runs(patch, core) * move_cycles(patch.out.channels.length, core)
        return ComputeCost(
            moves + change.cycles, 0, change.vector_ops, words + change.sram_loads, words
        )

    def laid_out(self, layout: Layout) -> Self | None:
        images, planes, height, width = self.geometry.output
        if layout == Layout.TRANSPOSED and height == width == 1 and self.geometry.is_pointwise:
            return replace(self, geometry=Geometry.pointwise(Extent(1, images, 1, planes)))
        return super().laid_out(layout)


def vector_cycles(patch: Patch, core: Core) -> Size:
    """Of an instruction that takes `core.vector_cycles` for each block of a patch."""
    channel_blocks = ceil_div(patch.out.channels.length, core.p_of)
    return lane_runs(patch, core) * channel_blocks * core.vector_cycles
