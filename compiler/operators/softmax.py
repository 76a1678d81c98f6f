"""`Softmax`. Its axis is the channels, so each lane has a whole vector and no lanes meet."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import attribute
from compiler.ir.builder import Builder
from compiler.ir.geometry import Geometry
from compiler.ir.layers import Bound
from compiler.ir.nest import Compute, Rows
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import IFMAP, OFMAP, ComputeCost, Operator, Role, Traits
from compiler.ir.sizes import Patch, Region, Size
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.frames import Frame, channel_frame
from compiler.operators.blocks import Block, lane_runs, move_cycles, store
from compiler.operators.function import KNOTS, TABLE, WHOLE_TABLE, lookup_cost
from grammars.bundle.words import to_words
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, Arrays

LONGEST_VECTOR = 4096  # a core holds several at once
_EXP_BITS = 14
_BELOW_ONE = 0.999  # as a bound, it leaves probabilities 14 fraction bits
_MOST_QUOTIENT_SHIFT = 30
_FIRST_OPSET_WITH_ONE_AXIS = 13


def pixels(patch: Patch) -> Size:
    return patch.out.rows.length * patch.out.columns.length


def in_all(*costs: ComputeCost) -> ComputeCost:
    return ComputeCost(*map(sum, zip(*costs, strict=True)))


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
        shift = min(max(wanted_shift, 0), _MOST_QUOTIENT_SHIFT)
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


@dataclass(frozen=True)
class Softmax(AcrossChannels):
    name = "softmax"

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        return {TABLE: WHOLE_TABLE}

    def numerics(self, given: Given) -> Numerics:
        return {"in_bits": given.bits[IFMAP], **self.quotient(given, given.bits[OFMAP])}

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        below_largest = np.ldexp(KNOTS.clip(max=0), -numerics["in_bits"])
        return {TABLE: to_words(np.exp(below_largest), _EXP_BITS)[0]}

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        with self.vectors(b, tile, core) as at:
            self.reduce(b, at, tile.source, "line_max", -(1 << 15))
            b.emit("acc_store", sram=tile.scratch, lanes=at.lanes)
            with self.each_block(b, at, core) as block:
                self.subtract(b, tile, block)
                b.emit("acc_table", sram=tile.operands[TABLE].at(0), **block.size)
                b.emit("acc_store", **block.within(tile.result))
            self.reduce(b, at, tile.result, "line_sum", 0)
            self.divide(b, tile, at, tile.result, core)

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        cycles, loads = lookup_cost(patch, core)
        lookup = ComputeCost(cycles, 0, patch.out.words, loads)
        return in_all(self.subtraction_cost(patch, core), lookup, self.division_cost(patch, core))


def vector_frame(draft: Draft, source: str, axes: set[int]) -> Frame:
    view = draft.view(source)
    frame = channel_frame(view, draft.stored(view), axes)
    if frame.extent.planes > LONGEST_VECTOR:
        raise StaysOnHost(f"it normalises over more than {LONGEST_VECTOR} elements")
    return frame


def _take(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node)
    source, rank = node.input[0], len(draft.shape(node.input[0]))
    axes = {attribute(node, "axis", -1) % rank}
    if draft.graph.opset < _FIRST_OPSET_WITH_ONE_AXIS:
        axes = set(range(attribute(node, "axis", 1) % rank, rank))
    frame = vector_frame(draft, source, axes)
    op, uses = Softmax(Geometry.pointwise(frame.extent)), {IFMAP: frame.use(draft.view(source))}
    draft.add(node, op, uses, frame.result(node.output[0]), bound=Bound(least=_BELOW_ONE))


TAKES = {"Softmax": _take}
