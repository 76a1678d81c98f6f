"""Layer, RMS and L2 norms over any axes, whole or spelt out. A gain and bias are a layer after."""

from dataclasses import dataclass
from math import ceil, log2, sqrt

from onnx import NodeProto

from compiler.frontend.graph import attribute, input_of
from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Geometry
from compiler.ir.layers import Bound, View
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import IFMAP, OFMAP, ComputeCost
from compiler.ir.sizes import Patch
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.operators.across_channels import AcrossChannels, pixels, vector_frame
from compiler.operators.blocks import Block, lane_runs
from compiler.operators.rescale import add_scaling
from compiler.operators.spelt_norms import Norm, norms_after
from grammars.languages.isa import SCALAR_MAX, SCALE_MAX
from grammars.target.machine import Core

_DIVISOR_BITS = 12  # the square root of the channel count is known to this many bits
_SPARE_SQUARE_BITS = 3  # a deviation is within half of a word's range, and its square a quarter


@dataclass(frozen=True)
class LayerNorm(AcrossChannels):
    """`(x - mean) / sqrt(variance + epsilon)`."""

    epsilon: float = 0
    centres: bool = True  # otherwise the mean counts as 0
    averages: bool = True  # otherwise the squares are only summed

    name = "layer_norm"

    @property
    def short_name(self) -> str:
        return "norm"

    @property
    def settings(self) -> tuple[str, ...]:
        return (*super().settings, "square_shift", "epsilon", "root_divisor")

    def numerics(self, given: Given) -> Numerics:
        """The divisor is the deviation times 2 ** `spare`, in the input's scale."""
        channels = self.geometry.out_channels
        count = channels if self.averages else 1
        square_shift = 2 * max(ceil((log2(channels) - _SPARE_SQUARE_BITS) / 2), 0)
        divisor_bits = _DIVISOR_BITS - int(log2(count) / 2)
        spare = (SCALE_MAX - square_shift) // 2 - divisor_bits
        epsilon = self.epsilon * count * 2.0 ** (2 * given.bits[IFMAP] - square_shift)
        return {
            "square_shift": square_shift,
            "epsilon": round(min(epsilon, SCALAR_MAX // 2)),
            "root_divisor": round(sqrt(count) * 2**divisor_bits),
            **self.quotient(given, given.bits[OFMAP] + spare),
        }

    def most_input_bits(self, largest_sum: float) -> int | None:
        """Epsilon must fit the sum of squares, however small the input is."""
        return int((24 - log2(self.epsilon)) / 2) if self.epsilon > 0 else None

    def _centre(self, b: Builder, tile: Compute, at: Block, core: Core) -> None:
        self.reduce(b, at, tile.source, "line_sum", 0)
        b.emit("acc_divide", lanes=at.lanes, by=self.geometry.out_channels)
        b.emit("acc_store", sram=tile.scratch, lanes=at.lanes)
        with self.each_block(b, at, core) as block:
            self.subtract(b, tile, block)
            b.emit("acc_store", **block.within(tile.result))

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        centred = tile.result if self.centres else tile.source
        with self.vectors(b, tile, core) as at:
            if self.centres:
                self._centre(b, tile, at, core)
            epsilon, shift = tile.setting("epsilon"), tile.setting("square_shift")
            self.reduce(b, at, centred, "line_square", epsilon, shift=shift)
            b.emit("acc_root", lanes=at.lanes, shift=SCALE_MAX)
            b.emit("acc_divide", lanes=at.lanes, by=tile.setting("root_divisor"))
            self.divide(b, tile, at, centred, core)

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        on_row = 2 + self.centres  # the root, and one or two of `acc_divide`
        cycles = on_row * lane_runs(patch, core) * core.vector_cycles
        centring = self.subtraction_cost(patch, core) if self.centres else ComputeCost()
        rest = ComputeCost(cycles, 0, on_row * pixels(patch))
        return ComputeCost.total(centring, rest, self.division_cost(patch, core))


def _add_norm(node: NodeProto, draft: Draft, norm: Norm, name: str) -> View:
    frame = vector_frame(draft, norm.source, set(norm.axes))
    op = LayerNorm(Geometry.pointwise(frame.extent), norm.epsilon, norm.centres, norm.averages)
    # No value is further from the mean than the root of their number, in deviations.
    bound = Bound(name) if name else Bound(least=sqrt(frame.extent.planes) / 2)
    uses = {IFMAP: frame.use(draft.view(norm.source))}
    nodes = tuple(dict.fromkeys(each.name for each in norm.nodes))
    return draft.add(node, op, uses, frame.result(name), bound=bound, nodes=nodes)


def _take_whole(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node)
    rank = len(draft.shape(node.input[0]))
    if draft.graph.uses_later_outputs(node):
        raise StaysOnHost("its mean or deviation is used")
    gain = draft.constant(node.input[1])
    bias = draft.constant(name) if (name := input_of(node, 2)) else Constant.full(0)
    first = attribute(node, "axis", -1) % rank
    if node.op_type == "InstanceNormalization":
        by_channel = (-1, *[1] * (rank - 2))
        first, gain, bias = 2, gain.then("reshape", by_channel), bias.then("reshape", by_channel)
    axes, epsilon = frozenset(range(first, rank)), attribute(node, "epsilon", 1e-5)
    view = _add_norm(node, draft, Norm(node.input[0], axes, (node,), epsilon), "")
    add_scaling(node, draft, view, gain, bias, node.output[0], part="scale")


def _take_spelt(node: NodeProto, draft: Draft) -> None:
    for norm in norms_after(node, draft):
        names = {each.name for each in norm.nodes}
        inner = {each.output[0] for each in norm.nodes[:-1]}
        users = {reader.name for name in inner for reader in draft.graph.consumers[name]}
        closed = users <= names and inner.isdisjoint(draft.graph.outputs)
        if node.name in names and closed and all(draft.is_ahead(n, node) for n in norm.nodes):
            draft.require_mesh(node)
            _add_norm(node, draft, norm, norm.nodes[-1].output[0])
            draft.done.update(names)
            return
    raise StaysOnHost("it does not begin a norm")


TAKES = {
    **dict.fromkeys(("LayerNormalization", "InstanceNormalization"), _take_whole),
    **dict.fromkeys(("ReduceMean", "Pow", "Mul"), _take_spelt),
}
