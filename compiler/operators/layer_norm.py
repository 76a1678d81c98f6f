"""Layer, RMS and L2 norms over any axes, whole or spelt out. A gain and bias are a layer after."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, inf, log2, sqrt
from typing import NamedTuple, Self

import numpy as np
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
from compiler.operators.blocks import Block, lane_runs
from compiler.operators.rescale import add_scaling
from compiler.operators.softmax import AcrossChannels, in_all, pixels, vector_frame
from grammars.languages.isa import SCALAR_MAX
from grammars.target.machine import Core

_ROOT_SHIFT = 30
_DIVISOR_BITS = 12  # the square root of the channel count is known to this many bits
_SPARE_SQUARE_BITS = 3  # a deviation is within half of a word's range, and its square a quarter
_LONGEST_SPELLING = 8
_LARGEST_GUARD = 1e-5  # against dividing by zero
_UNBOUNDED = 1e30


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
        spare = (_ROOT_SHIFT - square_shift) // 2 - divisor_bits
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
            b.emit("acc_root", lanes=at.lanes, shift=_ROOT_SHIFT)
            b.emit("acc_divide", lanes=at.lanes, by=tile.setting("root_divisor"))
            self.divide(b, tile, at, centred, core)

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        on_row = 2 + self.centres  # the root, and one or two of `acc_divide`
        cycles = on_row * lane_runs(patch, core) * core.vector_cycles
        centring = self.subtraction_cost(patch, core) if self.centres else ComputeCost()
        rest = ComputeCost(cycles, 0, on_row * pixels(patch))
        return in_all(centring, rest, self.division_cost(patch, core))


class _Norm(NamedTuple):
    """A norm in the model, or a part of one that is spelt out."""

    source: str
    axes: frozenset[int]
    nodes: tuple[NodeProto, ...]  # the last gives its result
    epsilon: float = 0
    centres: bool = True
    averages: bool = True

    def then(self, *nodes: NodeProto) -> Self:
        return self._replace(nodes=(*self.nodes, *nodes))


def _add_norm(node: NodeProto, draft: Draft, norm: _Norm, name: str) -> View:
    frame = vector_frame(draft, norm.source, set(norm.axes))
    op = LayerNorm(Geometry.pointwise(frame.extent), norm.epsilon, norm.centres, norm.averages)
    # No value is further from the mean than the root of their number, in deviations.
    bound = Bound(name) if name else Bound(least=sqrt(frame.extent.planes) / 2)
    uses = {IFMAP: frame.use(draft.view(norm.source))}
    nodes = tuple(dict.fromkeys(each.name for each in norm.nodes))
    return draft.add(node, op, uses, frame.result(name), bound=bound, nodes=nodes)


def _take_whole(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node)
    graph, rank = draft.graph, len(draft.shape(node.input[0]))
    if any(graph.consumers[name] or name in graph.outputs for name in node.output[1:]):
        raise StaysOnHost("its mean or deviation is used")
    gain = draft.constant(node.input[1])
    bias = draft.constant(name) if (name := input_of(node, 2)) else Constant.full(0)
    first = attribute(node, "axis", -1) % rank
    if node.op_type == "InstanceNormalization":
        by_channel = (-1, *[1] * (rank - 2))
        first, gain, bias = 2, gain.then("reshape", by_channel), bias.then("reshape", by_channel)
    axes, epsilon = frozenset(range(first, rank)), attribute(node, "epsilon", 1e-5)
    view = _add_norm(node, draft, _Norm(node.input[0], axes, (node,), epsilon), "")
    add_scaling(node, draft, view, gain, bias, node.output[0], part="scale")


class _Speller:
    """Recognises the parts of a norm, each from the tensor that it ends in."""

    def __init__(self, draft: Draft) -> None:
        self.graph, self.producers = draft.graph, draft.places.producers

    def _node(self, name: str, *ops: str) -> NodeProto | None:
        node = self.producers.get(name)
        return node if node and operator(node) in ops and name in self.graph.shapes else None

    def _with_scalar(self, node: NodeProto | None) -> tuple[str, float] | None:
        """The one tensor that a node works on, and its one number."""
        if node is None or self.graph.placeholders.intersection(node.input):
            return None
        values = [self.graph.constants[name] for name in node.input if name in self.graph.constants]
        values += [np.array(each.f) for each in node.attribute if each.name == "min"]
        tensors = [name for name in node.input if name and name not in self.graph.constants]
        fits = len(tensors) == len(values) == 1 and values[0].size == 1
        return (tensors[0], float(values[0].item())) if fits else None

    def _guarded(self, name: str, most: float) -> tuple[str, tuple[NodeProto, ...], float]:
        """What lies before a lower bound, if that is so small as to equal an added epsilon."""
        node = self._node(name, "Max", "Clip")
        one_sided = node and not input_of(node, 2) and attribute(node, "max", inf) > _UNBOUNDED
        if node and one_sided and (given := self._with_scalar(node)) and 0 <= given[1] <= most:
            return given[0], (node,), given[1]
        return name, (), 0

    def total(self, name: str, *ops: str) -> _Norm | None:
        node = self._node(name, "ReduceMean", *ops)
        axes = self.graph.setting(node, "axes", 1) if node else None
        if not node or axes is None or not len(axes) or not attribute(node, "keepdims", 1):
            return None
        along = frozenset(int(axis) % len(self.graph.shapes[name]) for axis in axes)
        return _Norm(node.input[0], along, (node,), averages=node.op_type == "ReduceMean")

    def centred(self, name: str) -> _Norm | None:
        node = self._node(name, "Sub")
        mean = self.total(node.input[1]) if node else None
        return mean.then(node) if node and mean and mean.source == node.input[0] else None

    def square(self, name: str) -> NodeProto | None:
        if node := self._node(name, "Mul"):
            return node if node.input[0] == node.input[1] else None
        node = self._node(name, "Pow")
        return node if node and self._with_scalar(node) == (node.input[0], 2) else None

    def squares(self, name: str) -> _Norm | None:
        """Their sum or mean, with its epsilon. The source is what is squared."""
        name, after, epsilon = self._guarded(name, _LARGEST_GUARD**2)
        if (plus := self._node(name, "Add")) and (given := self._with_scalar(plus)):
            name, after, epsilon = given[0], (plus, *after), max(given[1], epsilon)
        total = self.total(name, "ReduceSum")
        if not (total and (square := self.square(total.source))):
            return None
        nodes = (square, *total.nodes, *after)
        return total._replace(source=square.input[0], nodes=nodes, epsilon=epsilon, centres=False)

    def root(self, name: str, power: float) -> _Norm | None:
        """The squares to the `power` of 0.5 or -0.5."""
        name, after, least = self._guarded(name, _LARGEST_GUARD if power > 0 else 0)
        node, inner = self._node(name, "Sqrt", "Pow", "Reciprocal", "Div", "Expand"), None
        if node is None:
            return None
        op, first, scalar = node.op_type, node.input[0], self._with_scalar(node)
        if op == "Expand":
            inner = self.root(first, power)
        elif (op, power) == ("Sqrt", 0.5) or (op, scalar) == ("Pow", (first, power)):
            inner = self.squares(first)
        elif power < 0 and (op == "Reciprocal" or (op, scalar) == ("Div", (node.input[-1], 1))):
            inner = self.root(node.input[-1], -power)
        return inner and inner.then(node, *after)._replace(epsilon=max(inner.epsilon, least**2))

    def norms(self, node: NodeProto) -> Iterator[_Norm]:
        """The readings of a node as the end of a norm, the longer one first."""
        operands, shapes = tuple(node.input), self.graph.shapes
        orders = {"Div": [operands], "Mul": [operands, operands[::-1]]}
        for top, factor in orders.get(operator(node), ()):
            spread = self.root(factor, 0.5 if node.op_type == "Div" else -0.5)
            if not spread or shapes.get(top) != shapes.get(node.output[0]):
                continue
            above, below = self.centred(top), self.centred(spread.source)
            if above and below and above[:2] == below[:2] == (above.source, spread.axes):
                nodes = (*above.nodes, *below.nodes, *spread.nodes, node)
                yield spread._replace(source=above.source, nodes=nodes, centres=True)
            if top == spread.source:
                yield spread.then(node)


def _norms_after(node: NodeProto, draft: Draft) -> Iterator[_Norm]:
    speller, later = _Speller(draft), [node]
    begins = speller.total(node.output[0]) or speller.square(node.output[0])
    for _ in range(_LONGEST_SPELLING if begins else 0):
        readers = (each for one in later for each in draft.graph.consumers[one.output[0]])
        later = list({each.name: each for each in readers}.values())
        yield from (norm for end in later for norm in speller.norms(end))


def _take_spelt(node: NodeProto, draft: Draft) -> None:
    for norm in _norms_after(node, draft):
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
