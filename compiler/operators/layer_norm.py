"""Layer norm over any axes, as one node or spelt out. Its gain and bias are a layer after it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, log2, sqrt
from typing import Any, NamedTuple

from onnx import NodeProto

from compiler.frontend.graph import attribute, input_of, operator
from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Geometry
from compiler.ir.layers import Bound, View
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import IFMAP, OFMAP, ComputeCost
from compiler.ir.sizes import Patch
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.operators.blocks import lane_runs
from compiler.operators.rescale import add_scaling
from compiler.operators.softmax import AcrossChannels, vector_frame
from grammars.languages.isa import SCALAR_MAX
from grammars.target.machine import Core

_ROOT_SHIFT = 30
_DIVISOR_BITS = 12  # the square root of the channel count is known to this many bits
_SPARE_SQUARE_BITS = 3  # a deviation is within half of a word's range, and its square a quarter
_LONGEST_SPELLING = 8


@dataclass(frozen=True)
class LayerNorm(AcrossChannels):
    """`(x - mean) / sqrt(variance + epsilon)`."""

    epsilon: float = 0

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
        square_shift = 2 * max(ceil((log2(channels) - _SPARE_SQUARE_BITS) / 2), 0)
        divisor_bits = _DIVISOR_BITS - int(log2(channels) / 2)
        spare = (_ROOT_SHIFT - square_shift) // 2 - divisor_bits
        epsilon = self.epsilon * channels * 2.0 ** (2 * given.bits[IFMAP] - square_shift)
        return {
            "square_shift": square_shift,
            "epsilon": round(min(epsilon, SCALAR_MAX // 2)),
            "root_divisor": round(sqrt(channels) * 2**divisor_bits),
            **self.quotient(given, given.bits[OFMAP] + spare),
        }

    def most_input_bits(self, largest_sum: float) -> int | None:
        """Epsilon must fit the sum of squares, however small the input is."""
        return int((24 - log2(self.epsilon)) / 2) if self.epsilon > 0 else None

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        with self.vectors(b, tile, core) as at:
            self.reduce(b, at, tile.source, "line_sum", 0)
            b.emit("acc_divide", lanes=at.lanes, by=self.geometry.out_channels)
            b.emit("acc_store", sram=tile.scratch, lanes=at.lanes)
            with self.each_block(b, at, core) as block:
                self.subtract(b, tile, block)
                b.emit("acc_store", **block.within(tile.result))
            epsilon, shift = tile.setting("epsilon"), tile.setting("square_shift")
            self.reduce(b, at, tile.result, "line_square", epsilon, shift=shift)
            b.emit("acc_root", lanes=at.lanes, shift=_ROOT_SHIFT)
            b.emit("acc_divide", lanes=at.lanes, by=tile.setting("root_divisor"))
            self.divide(b, tile, at, core)

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        rest, pixels = super().cost(patch, core), patch.out.rows.length * patch.out.columns.length
        cycles = rest.cycles + 3 * lane_runs(patch, core) * core.vector_cycles
        return rest._replace(cycles=cycles, vector_ops=rest.vector_ops + 3 * pixels)


def _add_norm(
    node: NodeProto,
    draft: Draft,
    source: str,
    axes: set[int],
    epsilon: float,
    name: str,
    **fields: Any,
) -> View:
    frame = vector_frame(draft, source, axes)
    op = LayerNorm(Geometry.pointwise(frame.extent), epsilon)
    if not name:  # no value is further from the mean than this many deviations
        fields["bound"] = Bound(least=sqrt(frame.extent.planes) / 2)
    return draft.add(node, op, {IFMAP: frame.use(draft.view(source))}, frame.result(name), **fields)


def _take_whole(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node)
    graph, rank = draft.graph, len(draft.shape(node.input[0]))
    if any(graph.consumers[name] or name in graph.outputs for name in node.output[1:]):
        raise StaysOnHost("its mean or deviation is used")
    gain = draft.constant(node.input[1])
    bias = draft.constant(name) if (name := input_of(node, 2)) else Constant.full(0)
    first = attribute(node, "axis", -1) % rank
    if node.op_type == "InstanceNormalization":
        first, gain, bias = (
            2,
            *(each.then("reshape", (-1, *[1] * (rank - 2))) for each in (gain, bias)),
        )
    epsilon = attribute(node, "epsilon", 1e-5)
    view = _add_norm(node, draft, node.input[0], set(range(first, rank)), epsilon, "")
    add_scaling(node, draft, view, gain, bias, node.output[0], part="scale")


class _Spelling(NamedTuple):
    source: str
    axes: frozenset[int]
    nodes: tuple[NodeProto, ...]
    epsilon: float = 0


class _Speller:
    """Recognises the parts of a layer norm, each from the tensor that it ends in."""

    def __init__(self, draft: Draft) -> None:
        self.graph, self.producers = draft.graph, draft.places.producers

    def _node(self, name: str, *ops: str) -> NodeProto | None:
        node = self.producers.get(name)
        return node if node and operator(node) in ops else None

    def _scalar(self, name: str) -> float | None:
        value = self.graph.constants.get(name)
        return float(value.item()) if value is not None and value.size == 1 else None

    def mean(self, name: str) -> _Spelling | None:
        node = self._node(name, "ReduceMean")
        axes = self.graph.setting(node, "axes", 1) if node else None
        if (
            not node
            or axes is None
            or not attribute(node, "keepdims", 1)
            or name not in self.graph.shapes
        ):
            return None
        rank = len(self.graph.shapes[name])
        return _Spelling(node.input[0], frozenset(int(axis) % rank for axis in axes), (node,))

    def centred(self, name: str) -> _Spelling | None:
        node = self._node(name, "Sub")
        mean = self.mean(node.input[1]) if node else None
        if not (node and mean and mean.source == node.input[0]):
            return None
        return mean._replace(nodes=(*mean.nodes, node))

    def variance(self, name: str) -> _Spelling | None:
        """With its epsilon."""
        plus = self._node(name, "Add")
        for term, other in (plus.input, plus.input[::-1]) if plus else ():
            mean, epsilon = self.mean(term), self._scalar(other)
            square = self._node(mean.source, "Pow", "Mul") if mean else None
            if not (plus and mean and square) or epsilon is None:
                continue
            base, second = square.input
            squares = self._scalar(second) == 2 if square.op_type == "Pow" else base == second
            if squares and (centred := self.centred(base)) and centred.axes == mean.axes:
                nodes = (*centred.nodes, square, *mean.nodes, plus)
                return centred._replace(nodes=nodes, epsilon=epsilon)
        return None

    def deviation(self, name: str, power: float) -> _Spelling | None:
        """The variance to the `power` of 0.5 or -0.5."""
        node, inner = self._node(name, "Sqrt", "Pow", "Reciprocal", "Div"), None
        if node is None:
            return None
        exponent = self._scalar(node.input[1]) if node.op_type == "Pow" else 0.5
        if node.op_type in ("Sqrt", "Pow"):
            inner = self.variance(node.input[0]) if exponent == power else None
        elif power < 0 and (node.op_type == "Reciprocal" or self._scalar(node.input[0]) == 1):
            inner = self.deviation(node.input[-1], -power)
        return inner and inner._replace(nodes=(*inner.nodes, node))

    def norms(self, node: NodeProto) -> Iterator[_Spelling]:
        operands = tuple(node.input)
        orders = {"Div": [operands], "Mul": [operands, operands[::-1]]}
        for top, factor in orders.get(operator(node), ()):
            centred = self.centred(top)
            spread = self.deviation(factor, 0.5 if node.op_type == "Div" else -0.5)
            if centred and spread and centred[:2] == spread[:2]:
                yield spread._replace(nodes=(*centred.nodes, *spread.nodes, node))


def _take_spelt(node: NodeProto, draft: Draft) -> None:
    graph, speller, later = draft.graph, _Speller(draft), [node]
    for _ in range(_LONGEST_SPELLING):
        readers = {each.name: each for one in later for each in graph.consumers[one.output[0]]}
        later = list(readers.values())
        for norm in (norm for end in later for norm in speller.norms(end)):
            names = tuple(dict.fromkeys(each.name for each in norm.nodes))
            inner = {each.output[0] for each in norm.nodes[:-1]}
            users = {reader.name for name in inner for reader in graph.consumers[name]}
            if node.name in names and users <= set(names) and inner.isdisjoint(graph.outputs):
                draft.require_mesh(node)
                output = norm.nodes[-1].output[0]
                _add_norm(
                    node, draft, norm.source, set(norm.axes), norm.epsilon, output, nodes=names
                )
                draft.done.update(names)
                return
    raise StaysOnHost("it does not begin a layer norm")


TAKES = {
    "LayerNormalization": _take_whole,
    "InstanceNormalization": _take_whole,
    "ReduceMean": _take_spelt,
}
