"""`LeakyRelu` and `PRelu`: negative values are multiplied by their channel's slope."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from onnx import NodeProto

from compiler.frontend.graph import attribute
from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Geometry
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics, fraction_bits
from compiler.ir.operator import IFMAP, ComputeCost, Layout, Role
from compiler.ir.sizes import ONE, Patch, Region
from compiler.lowering.draft import Draft
from compiler.lowering.frames import per_channel_frame
from compiler.operators.blocks import Block, Elementwise, lane_runs, vector_cycles
from grammars.bundle.words import to_words
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, Arrays

SLOPES = "slopes"
_MOST_SLOPE_BITS = 30


@dataclass(frozen=True)
class Leaky(Elementwise):
    per_channel: bool = False

    name = "leaky"

    @property
    def settings(self) -> tuple[str, ...]:
        return (*super().settings, "slope_bits")

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        return {SLOPES: Region(columns=patch.out.channels if self.per_channel else ONE)}

    def laid_out(self, layout: Layout) -> Self | None:
        return (
            None if self.per_channel and layout == Layout.TRANSPOSED else super().laid_out(layout)
        )

    def numerics(self, given: Given) -> Numerics:
        bits = min(max(fraction_bits(abs(given.constants[SLOPES]).max()), 0), _MOST_SLOPE_BITS)
        return {"slope_bits": bits, "shift": given.shift_from(given.bits[IFMAP])}

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        return {SLOPES: to_words(constants[SLOPES], numerics["slope_bits"])[0]}

    def change(self, b: Builder, tile: Compute, block: Block) -> None:
        stride, shift = int(self.per_channel), tile.setting("slope_bits")
        slopes = tile.operands[SLOPES].at(0, 0, block.channel * stride)
        b.emit("acc_slope", sram=slopes, row_stride=stride, shift=shift, **block.size)

    def change_cost(self, patch: Patch, core: Core) -> ComputeCost:
        slopes = lane_runs(patch, core) * patch.out.channels.length
        return ComputeCost(vector_cycles(patch, core), 0, patch.out.words, slopes)


def _take(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node, between_layers=node.name not in draft.places.plainly_output)
    slopes = Constant.full(attribute(node, "alpha", 0.01))
    if node.op_type == "PRelu":
        slopes = draft.constant(node.input[1])
    view, per_channel = draft.view(node.input[0]), slopes.value.size > 1
    frame = per_channel_frame(view, draft.stored(view), [slopes.value.shape])
    op = Leaky(Geometry.pointwise(frame.extent), per_channel)
    constants = {SLOPES: frame.by_channel(slopes) if per_channel else slopes}
    draft.add(node, op, {IFMAP: frame.use(view)}, frame.result(node.output[0]), constants=constants)


TAKES = {"LeakyRelu": _take, "PRelu": _take}
