"""Arithmetic on two tensors. The second may be a constant, and may broadcast along any axis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from onnx import NodeProto

from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Access, Geometry
from compiler.ir.layers import Bound, Use, View
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics, as_shift, fraction_bits, plain_words
from compiler.ir.operator import IFMAP, OFMAP, ComputeCost, Layout, Role
from compiler.ir.sizes import Patch, Region
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.frames import memory_frame
from compiler.lowering.places import MASK
from compiler.operators.blocks import (
    Elementwise,
    blocks,
    lane_runs,
    move_cycles,
    store,
    vector_cycles,
)
from compiler.operators.copy import materialise
from grammars.languages.expr import Expr
from grammars.languages.isa import SCALE_MAX, WORD_MIN
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, Arrays

SECOND = "second"
_GUARD_BITS = 14  # both terms of a sum are shifted left, so that neither loses anything
_MASKED_RANGE = 16  # a score that is this far below all others counts for nothing
_INSTRUCTIONS = {
    "add": "acc_add",
    "sub": "acc_sub",
    "max": "acc_max",
    "min": "acc_min",
    "mul": "acc_mul",
    "div": "acc_quotient",
}


@dataclass(frozen=True)
class Binary(Elementwise):
    operation: str = "add"
    broadcast: tuple[bool, ...] = (False,) * 4  # for each axis, whether the second lacks it
    swapped: bool = False  # the second is the left operand
    masks: bool = False  # the second is a constant whose values may lie far below any scale

    name = "binary"

    @property
    def short_name(self) -> str:
        return self.operation

    @property
    def _aligns(self) -> bool:
        """Whether both operands are brought to one scale first."""
        return self.operation not in ("mul", "div")

    @property
    def settings(self) -> tuple[str, ...]:
        return (*super().settings, "a_shift", "b_shift")

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        parts = zip(self.broadcast, Region(), patch.out, strict=True)
        return {SECOND: Region._make(one if lacks else own for lacks, one, own in parts)}

    def laid_out(self, layout: Layout) -> Self | None:
        image, channel, row, column = self.broadcast
        if layout == Layout.FLAT and row != column and self.geometry.columns.out > 1:
            return None
        flags = {
            Layout.FLAT: (image, channel, row, row),
            Layout.TRANSPOSED: (True, image, True, channel),
        }
        laid = super().laid_out(layout)
        return laid and replace(laid, broadcast=flags[layout])

    def numerics(self, given: Given) -> Numerics:
        a, b = given.bits[IFMAP], given.bits.get(SECOND)
        if b is None:
            b = (
                given.bits[OFMAP]
                if self.masks
                else fraction_bits(abs(given.constants[SECOND]).max())
            )
        left, right = (b, a) if self.swapped else (a, b)
        if self._aligns:
            bits = min(a, b) + _GUARD_BITS
            shifts = as_shift(bits - left), as_shift(bits - right)
        elif self.operation == "mul":
            bits, shifts = a + b, (0, 0)
        else:
            shifts = 0, min(max(given.bits[OFMAP] - left + right, 0), SCALE_MAX)
            bits = left - right + shifts[1]
        numerics = {"a_shift": shifts[0], "b_shift": shifts[1], "shift": given.shift_from(bits)}
        return {**numerics, "constant_bits": b, **({"low": WORD_MIN + 1} if self.masks else {})}

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        return plain_words(constants, numerics)

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        _, channel, row, column = (int(not lacks) for lacks in self.broadcast)
        with blocks(b, tile, core) as block:
            second: dict[str, Expr] = {
                "sram": tile.operands[SECOND].at(
                    block.y * row, block.channel * channel, block.x * column
                ),
                "row_stride": tile.operands[SECOND].channel_stride * channel,
                "lane_stride": column,
                **block.size,
            }
            left, right = (block.within(tile.source), second)[:: -1 if self.swapped else 1]
            b.emit("acc_load", shift=tile.setting("a_shift"), **left)
            b.emit(_INSTRUCTIONS[self.operation], shift=tile.setting("b_shift"), **right)
            b.add(store(tile, **block.within(tile.result)))

    def change_cost(self, patch: Patch, core: Core) -> ComputeCost:
        channels, runs, words = patch.out.channels.length, lane_runs(patch, core), patch.out.words
        cycles = runs * move_cycles(channels, core)
        if self.operation == "mul":
            cycles = cycles + vector_cycles(patch, core)
        elif self.operation == "div":
            cycles = cycles + runs * channels * core.vector_cycles
        return ComputeCost(cycles, 0, words, runs * channels if self.broadcast[3] else words)


def _add_binary(
    node: NodeProto, draft: Draft, op: Binary, main: View, second: View | Constant, **fields: Any
) -> None:
    """`op` lacks only its geometry and what broadcasts."""
    frame = memory_frame(main, draft.stored(main))
    view = views.in_order("", second.value.shape) if isinstance(second, Constant) else second
    if frame.access(view) is None:
        view = materialise(node, draft, view)
    use = frame.use(view)
    lacks = tuple(not any(digit.stride for digit in walk) for walk in use.access)
    access = Access(*(() if gone else walk for gone, walk in zip(lacks, use.access, strict=True)))
    op = replace(op, geometry=Geometry.pointwise(frame.extent), broadcast=lacks)
    uses = {IFMAP: frame.use(main), SECOND: Use(use.tensor, use.offset, access)}
    constants = {SECOND: second} if isinstance(second, Constant) else {}
    draft.add(node, op, uses, frame.result(node.output[0]), constants=constants, **fields)


def _pending(operation: str, swapped: bool = False, masks: bool = False) -> Binary:
    geometry = Geometry.pointwise(views.extent_of(()))
    return Binary(geometry, operation, swapped=swapped and operation in ("sub", "div"), masks=masks)


def add_constant(node: NodeProto, draft: Draft, view: View, constant: Constant) -> None:
    _add_binary(node, draft, _pending("add"), view, constant)


def _require_mesh(node: NodeProto, draft: Draft) -> None:
    """After the last layer, it stays on the mesh only if that takes no trip and spoils nothing."""
    places, graph = draft.places, draft.graph
    of_inputs = set(node.input) <= {port.name for port in graph.inputs}
    if of_inputs and node.name in places.plainly_output and len(draft.shape(node.output[0])) == 4:
        return
    returns = any(name in places.after_a_layer and name not in draft.on_mesh for name in node.input)
    constant = any(name in graph.constants for name in node.input)
    harmless = node.name in places.plainly_output and not (returns or constant)
    draft.require_mesh(node, between_layers=not harmless)


def _adds_mask(node: NodeProto, draft: Draft, term: str) -> bool:
    """Whether it hides some scores from a softmax. Any other use of a mask is declined."""
    constant, output = draft.graph.constants.get(term), node.output[0]
    of_scores = draft.places.only_softmax_reads(output)
    if constant is None:
        if of_scores and term not in draft.places.after_a_layer:
            raise StaysOnHost("it may add a mask that is computed at run time")
        return False
    sizes = np.abs(constant)
    if of_scores and node.op_type != "Sub" and constant.min() < -MASK:
        return True
    if sizes.min() == 0 and sizes.max() > MASK and len(np.unique(constant)) == 2:  # on or off
        draft.masked.add(output)
        raise StaysOnHost("16 bits would spoil its constant")
    return False


def _take(node: NodeProto, draft: Draft) -> None:
    graph, shape = draft.graph, draft.shape(node.output[0])
    if len([draft.shape(name) for name in node.input]) != 2:
        raise StaysOnHost("it does not have two tensors as operands")
    _require_mesh(node, draft)

    def rank(name: str) -> tuple[object, ...]:
        """The main operand is the one whose maker it could be fused into."""
        made = draft.makers.get(draft.views[name].tensor, -1) if name in draft.on_mesh else -2
        return name not in graph.constants, draft.shape(name) == shape, made

    main, other = sorted(node.input, key=rank, reverse=True)
    operation = "add" if node.op_type == "Sum" else node.op_type.lower()
    masks = operation in ("add", "sub") and _adds_mask(node, draft, other)
    second = draft.constant(other) if other in graph.constants else draft.view(other)
    if isinstance(second, Constant) and not (masks or np.isfinite(second.value).all()):
        raise StaysOnHost("its constant is not finite")
    op = _pending(operation, main != node.input[0], masks)
    fields = {"bound": Bound(main, 2, _MASKED_RANGE)} if masks else {}
    _add_binary(node, draft, op, views.broadcast(draft.view(main), shape), second, **fields)


TAKES = dict.fromkeys(("Add", "Sum", "Sub", "Mul", "Div", "Max", "Min"), _take)
