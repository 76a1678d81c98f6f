"""Matrix products, as 1x1 convolutions: the second operand is the filters, and rows are pixels."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, Self

from onnx import NodeProto

from compiler.frontend.graph import attribute, input_of, invalid
from compiler.ir.constants import Constant
from compiler.ir.geometry import Access, Extent, Geometry
from compiler.ir.layers import Bound, Use, View
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics, fraction_bits, plain_words
from compiler.ir.operator import FILTERS, IFMAP, Layout, Role, Traits
from compiler.ir.sizes import Patch, Region, Size
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.frames import CHANNEL, channel_frame
from compiler.operators.binary import add_constant
from compiler.operators.blocks import Block
from compiler.operators.conv import Conv
from compiler.operators.copy import materialise
from compiler.operators.rescale import add_scaling
from compiler.operators.weighted import accumulator_bits, psum_shift, weights_of
from compiler.operators.windows import is_scattered
from grammars.bundle import walks
from grammars.languages.program import Instruction
from grammars.tooling.arrays import Array, Arrays


@dataclass(frozen=True)
class Product(Conv):
    """Of two feature maps, or of one and a stack of matrices: each image has its own filters."""

    name = "product"
    traits = Traits(sums_channels=True)

    @property
    def short_name(self) -> str:
        return "matmul"

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def settings(self) -> tuple[str, ...]:
        return ("shift", "low", "high")

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        return {FILTERS: super().operands(patch)[FILTERS]._replace(image=patch.out.image)}

    def laid_out(self, layout: Layout) -> Self | None:
        return None

    def rescaled(self, constants: Mapping[str, Constant], scale: Constant, shift: Constant) -> None:
        return None

    def with_channel_scales(self, constants: Arrays | None = None) -> Self:
        return self

    def most_input_bits(self, largest_sum: float) -> int | None:
        return accumulator_bits(largest_sum)

    def numerics(self, given: Given) -> Numerics:
        largest_sum = given.sums.max()
        sum_bits, own_bits = sum(given.bits.get(role, 0) for role in (IFMAP, FILTERS)), 0
        for matrix in given.constants.values():
            own_bits = min(
                fraction_bits(abs(matrix).max()), accumulator_bits(largest_sum) - sum_bits
            )
        return {
            "constant_bits": own_bits,
            "psum_shift": psum_shift(sum_bits + own_bits, largest_sum, given.core.psum_words),
            "shift": given.shift_from(sum_bits + own_bits),
        }

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        return plain_words(constants, numerics)

    def start(self, tile: Compute, block: Block) -> Instruction:
        return Instruction.of("acc_set", 0, **block.size)

    def start_loads(self, outputs: Size, block_rows: Size) -> Size:
        return 0


def add_dense(
    node: NodeProto,
    draft: Draft,
    view: View,
    axis: int,
    weights: Mapping[str, Constant],
    name: str,
    **fields: Any,
) -> View:
    """Multiply along an axis by filters of [outputs, inputs]. `name` is the model's result."""
    filters = weights["filters"]
    outputs, inputs = filters.value.shape
    if inputs != view.shape[axis]:
        raise invalid(node, f"weights for {inputs} features on an input {view.shape}")
    frame = channel_frame(view, draft.stored(view), [axis])
    slot = frame.slots[CHANNEL]
    if list(slot) != sorted(slot):  # the features lie in another order, so the weights follow
        along_axis = [size if at == axis else 1 for at, size in enumerate(view.shape)]
        order = walks.offsets(frame.access_in_order(tuple(along_axis)).channel)
        filters = filters.then("take", order.tolist(), 1)
    after = frame.with_channels(axis, outputs)
    constants = {**weights, "filters": filters.then("reshape", (outputs, inputs, 1, 1))}
    op, uses = Conv(Geometry.pointwise(after.extent, inputs)), {IFMAP: frame.use(view)}
    result = after.result(name)
    if name:
        result = views.reshaped(result, draft.shape(name)) or result
    return draft.add(node, op, uses, result, constants=constants, **fields)


def _swapped(view: View) -> View:
    """With its last two axes the other way round."""
    return view._replace(axes=(*view.axes[:-2], view.axes[-1], view.axes[-2]))


def _matrices(node: NodeProto, draft: Draft, view: View, batch: tuple[int, ...]) -> Use:
    """An operand of [..., inner, outer] as planes of the inner axis, or the other way round."""
    *images, channel, column = views.broadcast(view, (*batch, *view.shape[-2:])).axes
    access = Access(walks.merged(digit for walk in images for digit in walk), channel, (), column)
    if view.tensor and is_scattered(access):
        return _matrices(node, draft, materialise(node, draft, view), batch)
    return Use(view.tensor, view.offset, access)


def _add_product(
    node: NodeProto, draft: Draft, swaps: tuple[bool, bool], name: str, **fields: Any
) -> View:
    """The result lies transposed, as does that of a product with weights."""
    shapes = [draft.shape(each) for each in node.input[:2]]
    if min(map(len, shapes)) < 2:
        raise StaysOnHost("a product with a vector that is computed at run time")
    operands, constants = [], {}
    for role, source, shape, swap in zip((IFMAP, FILTERS), node.input, shapes, swaps, strict=False):
        if source in draft.graph.constants:
            constants[role] = draft.constant(source)
        view = views.in_order("", shape) if role in constants else draft.view(source)
        operands.append(view if swap else _swapped(view))
    *batch, rows, columns = draft.shape(node.output[0])
    ifmap, filters = (_matrices(node, draft, view, tuple(batch)) for view in operands)
    geometry = Geometry.pointwise(Extent(prod(batch), columns, 1, rows), operands[0].shape[-2])
    result = _swapped(views.in_order(name, (*batch, columns, rows)))
    uses = {IFMAP: ifmap, FILTERS: filters}
    return draft.add(node, Product(geometry), uses, result, constants=constants, **fields)


def _take_matmul(node: NodeProto, draft: Draft) -> None:
    first, second = node.input
    shape, constants = draft.shape(second), draft.graph.constants
    draft.shape(node.output[0])
    if second not in constants or first in constants or prod(shape[:-2]) > 1:
        _add_product(node, draft, (False, False), node.output[0])
        return
    view, matrix = draft.view(first), draft.constant(second)
    matrix = matrix.then("reshape", (*shape, 1)[-2:] if len(shape) == 1 else shape[-2:])
    weights = weights_of(matrix.then("transpose"))
    add_dense(node, draft, view, len(view.axes) - 1, weights, node.output[0])


def _take_gemm(node: NodeProto, draft: Draft) -> None:
    """`alpha` and the third operand go into the weights where they can, and otherwise follow."""
    graph, output, third = draft.graph, node.output[0], input_of(node, 2)
    columns, swaps = draft.shape(output)[1], [bool(attribute(node, f"trans{x}")) for x in "AB"]
    alpha, beta = (Constant.full(attribute(node, name, 1.0)) for name in ("alpha", "beta"))
    bias = beta * draft.constant(third) if third else Constant.full(0)
    if bias.value.ndim and bias.value.shape[-1] not in (1, columns):
        raise invalid(node, f"a bias of shape {bias.value.shape} for {columns} outputs")
    by_row = prod(bias.value.shape[:-1]) > 1
    # What comes before the third operand is added is at most the result and that operand.
    inner = {"bound": Bound(output, 2, 2 * float(abs(bias.value).max())), "part": "product"}
    if node.input[1] not in graph.constants or node.input[0] in graph.constants:
        if alpha.value == 1 and not third:
            _add_product(node, draft, (swaps[0], swaps[1]), output)
            return
        unscaled = 1 / abs(float(alpha.value) or 1)
        bound = Bound(output, 2 * unscaled, 2 * unscaled * float(abs(bias.value).max()))
        view = _add_product(node, draft, (swaps[0], swaps[1]), "", part="product", bound=bound)
        if not by_row:
            add_scaling(node, draft, view, alpha, bias, output)
            return
        view = add_scaling(node, draft, view, alpha, Constant.full(0), "", **inner)
    else:
        matrix = draft.constant(node.input[1])
        weights = weights_of(matrix if swaps[1] else matrix.then("transpose"))
        weights["scale"] = weights["scale"] * alpha
        view, axis = draft.view(node.input[0]), int(not swaps[0])
        view = _swapped(view) if axis == 0 else view
        if not by_row:
            weights["bias"] = weights["bias"] + bias.then("reshape", (-1,))
            add_dense(node, draft, view, 1, weights, output)
            return
        view = add_dense(node, draft, view, 1, weights, "", **inner)
    add_constant(node, draft, view, bias)


TAKES = {"MatMul": _take_matmul, "Gemm": _take_gemm}
