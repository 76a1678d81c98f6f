"""`Softmax`: exponentials from a table, of each score less the largest, over their sum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import FIRST_ONE_AXIS_SOFTMAX_OPSET, attribute
from compiler.ir.builder import Builder
from compiler.ir.geometry import Geometry
from compiler.ir.layers import Bound
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import IFMAP, OFMAP, ComputeCost, Role
from compiler.ir.sizes import Patch, Region
from compiler.lowering.draft import Draft
from compiler.operators.across_channels import AcrossChannels, vector_frame
from compiler.operators.function import KNOTS, TABLE, WHOLE_TABLE, lookup_cost
from grammars.bundle.words import to_words
from grammars.languages.isa import WORD_MIN
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, Arrays

_EXP_BITS = 14
_BELOW_ONE = 0.999  # as a bound, it leaves probabilities 14 fraction bits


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
            self.reduce(b, at, tile.source, "line_max", WORD_MIN)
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
        return ComputeCost.total(
            self.subtraction_cost(patch, core), lookup, self.division_cost(patch, core)
        )


def _take(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node)
    source, rank = node.input[0], len(draft.shape(node.input[0]))
    axes = {attribute(node, "axis", -1) % rank}
    if draft.graph.opset < FIRST_ONE_AXIS_SOFTMAX_OPSET:
        axes = set(range(attribute(node, "axis", 1) % rank, rank))
    frame = vector_frame(draft, source, axes)
    op, uses = Softmax(Geometry.pointwise(frame.extent)), {IFMAP: frame.use(draft.view(source))}
    draft.add(node, op, uses, frame.result(node.output[0]), bound=Bound(least=_BELOW_ONE))


TAKES = {"Softmax": _take}
