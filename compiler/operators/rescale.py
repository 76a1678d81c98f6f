"""A constant scale, shift or bound. It folds into the layer before it wherever it can."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import Graph, attribute, input_of, operator
from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Geometry
from compiler.ir.layers import Layer, View
from compiler.ir.nest import Compute
from compiler.ir.operator import FILTERS, IFMAP, ComputeCost, Traits
from compiler.ir.sizes import Patch, ceil_div
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.frames import memory_frame, per_channel_frame
from compiler.lowering.places import MASK
from compiler.operators.blocks import blocks, lane_runs, move_cycles, store, vector_cycles
from compiler.operators.copy import Copy
from compiler.operators.weighted import Weighted, weights_of
from grammars.target.machine import Core

_EPSILON = 1e-3
_RELU6 = (0.0, 6.0)  # the bounds of a `Clip` that lacks their data, as `verify` seeds them
_NOT_CONSTANT = "not a constant scale, shift or bound"


@dataclass(frozen=True)
class Affine(Weighted):
    """A 1x1 depthwise layer, on all rows of the array at once. The model counts no MACs for it."""

    name = "affine"
    traits = Traits(in_place=True, absorbs_scales=True)

    @property
    def short_name(self) -> str:
        return "scale"

    @property
    def macs(self) -> int:
        return 0

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        gains = tile.operands[FILTERS]
        with blocks(b, tile, core) as block:
            b.emit("acc_load", **block.within(tile.source))
            b.emit("acc_mul", lane_stride=0, **block._replace(y=0, x=0).within(gains))
            bias = {"sram": self.bias_at(tile, block.channel), "row_stride": self.bias_pitch}
            b.add(self.load_bias(tile, "acc_add", lane_stride=0, **bias, **block.size))
            self.scale_channels(b, tile, block.channel, row_stride=self.bias_pitch, **block.size)
            b.add(store(tile, **block.within(tile.result)))

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        channels, runs, words = patch.out.channels.length, lane_runs(patch, core), patch.out.words
        each = 4 * move_cycles(channels, core) + self.channel_scales * ceil_div(channels, core.p_of)
        loads = words + runs * channels * (1 + self.bias_pitch)
        return ComputeCost(runs * each + vector_cycles(patch, core), 0, 2 * words, loads, words)


def add_scaling(
    node: NodeProto,
    draft: Draft,
    view: View,
    scale: Constant,
    shift: Constant,
    name: str,
    **fields: Any,
) -> View:
    """`view * scale + shift`, as a layer of its own. `name` is the model's result."""
    frame = per_channel_frame(view, draft.stored(view), [scale.value.shape, shift.value.shape])
    weights = weights_of(Constant.full(1, frame.extent.planes, 1, 1, 1), frame.by_channel(shift))
    constants = weights | {"scale": frame.by_channel(scale)}
    op, uses = Affine(Geometry.pointwise(frame.extent)), {IFMAP: frame.use(view)}
    return draft.add(node, op, uses, frame.result(name), constants=constants, **fields)


def _source(node: NodeProto, draft: Draft) -> str:
    """The node's one input that is not constant, if its one result has that input's shape."""
    graph = draft.graph
    varying = [name for name in node.input if name and name not in graph.constants]
    more_results = graph.uses_later_outputs(node)
    if len(varying) != 1 or more_results or draft.shape(varying[0]) != draft.shape(node.output[0]):
        raise StaysOnHost(_NOT_CONSTANT)
    return varying[0]


def _batch_norm(node: NodeProto, draft: Draft, source: str) -> tuple[Constant, Constant]:
    if attribute(node, "training_mode") or len(node.output) > 1:
        raise StaysOnHost("it is in training mode")
    if node.input[0] != source:
        raise StaysOnHost(_NOT_CONSTANT)
    rank = len(draft.shape(source))
    gain, offset, mean, variance = (
        each.then("double").then(
            "reshape", (*each.value.shape, *[1] * (rank - 1 - each.value.ndim))
        )
        for each in map(draft.constant, node.input[1:])
    )
    scale = gain / (variance + Constant.full(attribute(node, "epsilon", 1e-5))).then("sqrt")
    return scale, offset - mean * scale


def _scale_and_shift(node: NodeProto, draft: Draft, source: str) -> tuple[Constant, Constant]:
    op, one, zero = operator(node), Constant.full(1), Constant.full(0)
    if op == "BatchNormalization":
        return _batch_norm(node, draft, source)
    others = [draft.constant(name).then("double") for name in node.input if name != source]
    first = node.input[0] == source
    if op == "Neg":
        return zero - one, zero
    if len(others) != 1 or (op == "Div" and not first):
        raise StaysOnHost(_NOT_CONSTANT)
    if op == "Sub":
        return (one, zero - others[0]) if first else (zero - one, others[0])
    if op in ("Mul", "Div"):
        return (others[0] if op == "Mul" else one / others[0]), zero
    return one, others[0]


def _bounds(node: NodeProto, graph: Graph, source: str) -> tuple[float, float]:
    op = operator(node)
    if op == "Relu":
        return 0.0, inf
    if op == "Clip" and input_of(node, 0) == source:
        low, high = (
            _RELU6[at - 1]
            if input_of(node, at) in graph.placeholders
            else np.asarray(graph.setting(node, name, at, default)).item()
            for name, at, default in (("min", 1, -inf), ("max", 2, inf))
        )
        return min(low, high), high
    others = [graph.constants[name] for name in node.input if name != source]
    if op == "Clip" or len(others) != 1 or others[0].size > 1 or graph.placeholders & {*node.input}:
        raise StaysOnHost(_NOT_CONSTANT)
    return (others[0].item(), inf) if op == "Max" else (-inf, others[0].item())


def _maker(node: NodeProto, draft: Draft, source: str, extreme: bool) -> Layer | None:
    """The layer to fold into. A mask or an epsilon for a host operator stays in float."""
    places = draft.places
    if extreme and node.name not in places.before_a_layer | places.plainly_output:
        raise StaysOnHost("16 bits would spoil its constant")
    return draft.sole_maker(source)


def _require_own_layer(node: NodeProto, draft: Draft, source: str) -> None:
    plain = source in draft.on_mesh and views.is_in_order(draft.view(source))
    draft.require_mesh(
        node, between_layers=not plain or node.name not in draft.places.plainly_output
    )


def _take_bounds(node: NodeProto, draft: Draft) -> None:
    source = _source(node, draft)
    low, high = _bounds(node, draft.graph, source)
    if layer := _maker(node, draft, source, extreme=0 < low < _EPSILON):
        low, high = (min(max(bound, low), high) for bound in (layer.low, layer.high))
        draft.fold(
            node, source, layer, low=low, high=high, unclipped=layer.unclipped or layer.result
        )
        return
    _require_own_layer(node, draft, source)
    view = draft.view(source)
    frame = memory_frame(view, draft.stored(view))
    op, uses = Copy(Geometry.pointwise(frame.extent)), {IFMAP: frame.use(view)}
    result, unclipped = frame.result(node.output[0]), frame.result(source)
    draft.add(node, op, uses, result, low=low, high=high, unclipped=unclipped)


def _take_affine(node: NodeProto, draft: Draft) -> None:
    source = _source(node, draft)
    scale, shift = terms = _scale_and_shift(node, draft, source)
    largest = np.abs(shift.value).max()
    if not all(np.isfinite(term.value).all() for term in terms):
        raise StaysOnHost("its constant is not finite")
    if largest > MASK and draft.places.only_softmax_reads(node.output[0]):
        raise StaysOnHost("it adds a mask")
    adds = operator(node) in ("Add", "Sum", "Sub") and largest > 0
    layer = _maker(node, draft, source, extreme=adds and not _EPSILON < largest < MASK)
    if source not in draft.on_mesh:
        raise StaysOnHost("its input is on the host")
    view = draft.view(source)
    frame = memory_frame(view, draft.stored(view))
    per_channel = all(frame.is_per_channel(term.value.shape) for term in terms)
    if layer and not layer.unclipped and per_channel and frame.extent == draft.stored(view):
        vectors = map(frame.by_channel, terms)
        if constants := layer.operator.rescaled(layer.constants, *vectors):
            draft.fold(node, source, layer, constants=constants)
            return
    if not per_channel and operator(node) != "BatchNormalization":
        raise StaysOnHost("its constant varies along more than the channels")
    _require_own_layer(node, draft, source)
    add_scaling(node, draft, view, scale, shift, node.output[0])


TAKES = {
    **dict.fromkeys(("Relu", "Clip", "Max", "Min"), _take_bounds),
    **dict.fromkeys(("BatchNormalization", "Add", "Sum", "Sub", "Mul", "Div", "Neg"), _take_affine),
}
