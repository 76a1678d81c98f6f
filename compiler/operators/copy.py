"""A timed copy, for words that addressing cannot put where they are needed. It may clip or pad."""

from collections.abc import Mapping
from dataclasses import dataclass

from onnx import NodeProto

from compiler.ir.constants import Constant
from compiler.ir.geometry import Geometry
from compiler.ir.layers import Bound, View
from compiler.ir.numerics import Given, Numerics, plain_words
from compiler.ir.operator import IFMAP, OFMAP, Role, Traits
from compiler.lowering import views
from compiler.lowering.draft import Draft
from compiler.lowering.frames import memory_frame
from compiler.operators.blocks import Elementwise
from grammars.tooling.arrays import Array, Arrays

UNNAMED = View("", 0, ())  # a result that the model has no tensor for


@dataclass(frozen=True)
class Copy(Elementwise):
    name = "copy"
    traits = Traits(in_place=True, keeps_scales=True)

    def numerics(self, given: Given) -> Numerics:
        """An input that is a constant is stored in the output's scale."""
        bits = given.bits.get(IFMAP, given.bits[OFMAP])
        return {"shift": given.shift_from(bits), "constant_bits": bits}

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        return plain_words(constants, numerics)


def copy_into(node: NodeProto, draft: Draft, source: View | Constant, destination: View) -> None:
    """`destination` is in the model's order, or a slice of that. The copy follows the source."""
    if isinstance(source, Constant):
        frame = memory_frame(destination, draft.stored(destination))
        view = views.in_order("", source.value.shape)
        fields = {"constants": {IFMAP: source}, "bound": Bound(node.output[0])}
    else:
        frame, view = memory_frame(source, draft.stored(source)), source
        fields = {"bound": draft.bound_of(source)}
    uses = {IFMAP: frame.use(view), OFMAP: frame.use(destination)}
    draft.add(node, Copy(Geometry.pointwise(frame.extent)), uses, UNNAMED, part="copy", **fields)


def materialise(node: NodeProto, draft: Draft, source: View | Constant) -> View:
    """A view's words in a new tensor, in the model's order."""
    shape = (source.value if isinstance(source, Constant) else source).shape
    bound = None if isinstance(source, Constant) else draft.bound_of(source)
    name = draft.allocate(node.output[0], views.extent_of(shape), bound)
    copy_into(node, draft, source, views.in_order(name, shape))
    return views.in_order(name, shape)
