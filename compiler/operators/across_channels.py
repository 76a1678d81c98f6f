"""What softmax and norms share. Their axis is the channels, so each lane has a whole vector."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from compiler.ir.builder import Builder
from compiler.ir.nest import Compute, Rows
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import OFMAP, ComputeCost, Operator, Traits
from compiler.ir.sizes import Patch, Size
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.frames import Frame, channel_frame
from compiler.operators.blocks import Block, lane_runs, move_cycles, store
from grammars.languages.isa import SCALE_MAX
from grammars.target.machine import Core

LONGEST_VECTOR = 4096  # a core holds several at once


def pixels(patch: Patch) -> Size:
    return patch.out.rows.length * patch.out.columns.length


@dataclass(frozen=True)
class AcrossChannels(Operator):
    """It makes several passes over all channels of a row of lanes."""

    traits = Traits(whole_channels=True, in_place=True)

    def scratch_words(self, patch: Patch, core: Core) -> Size:
        return 2 * core.p_ox

    @contextmanager
    def vectors(self, b: Builder, tile: Compute, core: Core) -> Iterator[Block]:
        out = tile.patch.out
        with (
            b.loop("y", 0, out.rows.length) as y,
            b.tiles("x", "lanes", (0, out.columns.length), core.p_ox) as (x, lanes),
        ):
            yield Block(y, 0, x, 1, lanes)

    @contextmanager
    def each_block(self, b: Builder, at: Block, core: Core) -> Iterator[Block]:
        with b.tiles("co", "block_rows", (0, self.geometry.out_channels), core.p_of) as channels:
            yield at._replace(channel=channels.start, rows=channels.length)

    def reduce(
        self, b: Builder, at: Block, buffer: Rows, name: str, start: Size, **more: Size
    ) -> None:
        """Take every channel into row 0 with the instruction `name`."""
        b.emit("acc_set", lanes=at.lanes, value=start)
        with b.loop("channel", 0, self.geometry.out_channels) as channel:
            b.emit("prefetch", sram=buffer.at(at.y, channel, at.x), words=at.lanes)
            b.emit(name, lanes=at.lanes, **more)

    def subtract(self, b: Builder, tile: Compute, block: Block) -> None:
        """Load a block, less the row that is in the scratch buffer."""
        b.emit("acc_load", **block.within(tile.source))
        b.emit("acc_sub", sram=tile.scratch, **block.size)

    def divide(self, b: Builder, tile: Compute, at: Block, buffer: Rows, core: Core) -> None:
        """The result is a buffer divided by row 0."""
        b.emit("acc_store", sram=tile.scratch, lanes=at.lanes, wide=1)
        with self.each_block(b, at, core) as block:
            b.emit("acc_load", **block.within(buffer))
            shift = tile.setting("quotient_shift")
            b.emit("acc_quotient", sram=tile.scratch, wide=1, shift=shift, **block.size)
            b.add(store(tile, **block.within(tile.result)))

    @property
    def settings(self) -> tuple[str, ...]:
        return (*super().settings, "quotient_shift")

    def quotient(self, given: Given, wanted_shift: int) -> Numerics:
        shift = min(max(wanted_shift, 0), SCALE_MAX)
        return {
            "quotient_shift": shift,
            "shift": given.shift_from(given.bits[OFMAP] + shift - wanted_shift),
        }

    def subtraction_cost(self, patch: Patch, core: Core) -> ComputeCost:
        """With the reduction before it, and the store after it."""
        channels, words = patch.out.channels.length, patch.out.words
        moves = 3 * move_cycles(channels, core) + 2 * move_cycles(1, core)
        cycles = lane_runs(patch, core) * (moves + channels * core.vector_cycles)
        return ComputeCost(cycles, 0, 2 * words, 3 * words, words + pixels(patch))

    def division_cost(self, patch: Patch, core: Core) -> ComputeCost:
        """With the reduction before it."""
        channels, words = patch.out.channels.length, patch.out.words
        single_rows = move_cycles(1, core) + move_cycles(1, core, 2)
        moves = 2 * move_cycles(channels, core) + move_cycles(channels, core, 2) + single_rows
        cycles = lane_runs(patch, core) * (moves + 2 * channels * core.vector_cycles)
        return ComputeCost(cycles, 0, 2 * words, 4 * words, words + 2 * pixels(patch))


def vector_frame(draft: Draft, source: str, axes: set[int]) -> Frame:
    view = draft.view(source)
    frame = channel_frame(view, draft.stored(view), axes)
    if frame.extent.planes > LONGEST_VECTOR:
        raise StaysOnHost(f"it normalises over more than {LONGEST_VECTOR} elements")
    return frame
