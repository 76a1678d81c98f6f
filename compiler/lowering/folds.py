"""Nodes that cost nothing once they are part of a neighbouring layer."""

from dataclasses import replace
from math import inf

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import Graph, attribute, input_of, operator
from compiler.ir.layers import Axis, Layer, Shape
from grammars.tooling.arrays import Array

_EPSILON, _MASK = 1e-3, 1e3


def varying_input(node: NodeProto, graph: Graph) -> str | None:
    """The node's one input that is not constant, if its one result has that input's shape."""
    varying = [name for name in node.input if name and name not in graph.constants]
    extra_results = any(graph.consumers[name] or name in graph.outputs for name in node.output[1:])
    if len(varying) != 1 or extra_results or varying[0] not in graph.shapes:
        return None
    return varying[0] if graph.shapes[varying[0]] == graph.shapes.get(node.output[0]) else None


def is_identity(node: NodeProto, graph: Graph) -> bool:
    training = operator(node) == "Dropout" and bool(np.any(graph.setting(node, "", 2, False)))
    copies = operator(node) in ("Identity", "Dropout", "Cast") and not training
    return copies and varying_input(node, graph) is not None


def _scale_and_shift(node: NodeProto, graph: Graph, source: str) -> tuple[Array, Array] | None:
    op, one, zero = operator(node), np.ones(()), np.zeros(())
    constants = [graph.constants[name].astype(np.float64) for name in node.input if name != source]
    if op == "BatchNormalization":
        if node.input[0] != source or attribute(node, "training_mode") or constants[0].ndim != 1:
            return None
        shape = (-1, *[1] * (len(graph.shapes[source]) - 2))
        gain, offset, mean, variance = (value.reshape(shape) for value in constants)
        scale = gain / np.sqrt(variance + attribute(node, "epsilon", 1e-5))
        return scale, offset - mean * scale
    if len(constants) != 1:
        return None
    value, first = constants[0], node.input[0] == source
    if op == "Sub":
        return (one, -value) if first else (-one, value)
    if op == "Div":
        return (1 / value, zero) if first else None
    return (value, zero) if op == "Mul" else (one, value)


def as_affine(node: NodeProto, graph: Graph, axis: int) -> tuple[Array, Array] | None:
    """The scale and shift for each entry of `axis`, if that is all the node does."""
    source = varying_input(node, graph)
    if not source or operator(node) not in (
        "BatchNormalization",
        "Add",
        "Sum",
        "Sub",
        "Mul",
        "Div",
    ):
        return None
    shape = graph.shapes[source]
    with np.errstate(all="ignore"):
        terms = _scale_and_shift(node, graph, source)
    if terms is None or not shape or not all(np.isfinite(term).all() for term in terms):
        return None
    along_axis = tuple(size if at == axis % len(shape) else 1 for at, size in enumerate(shape))
    try:
        scale, shift = (np.broadcast_to(term, along_axis).ravel() for term in terms)
    except ValueError:
        return None
    return scale, shift


def as_bounds(node: NodeProto, graph: Graph) -> tuple[float, float] | None:
    """The range that the node clips to, if that is all it does."""
    if varying_input(node, graph) != input_of(node, 0):
        return None
    if operator(node) == "Relu":
        return 0.0, inf
    if operator(node) != "Clip":
        return None
    low, high = graph.setting(node, "min", 1, -inf), graph.setting(node, "max", 2, inf)
    return min(np.asarray(low).item(), np.asarray(high).item()), np.asarray(high).item()


def has_extreme_constant(node: NodeProto, graph: Graph) -> bool:
    """Whether it adds a mask, or adds or clips to an epsilon."""
    if operator(node) not in ("Add", "Sub", "Sum", "Clip"):
        return False
    values = [graph.constants[name] for name in node.input if name in graph.constants]
    if operator(node) == "Clip":
        return 0 < (as_bounds(node, graph) or (0,))[0] < _EPSILON
    return any(not _EPSILON < np.abs(value).max() < _MASK for value in values if value.any())


def clipped(layer: Layer, low: float, high: float) -> Layer:
    old_low, old_high = (min(max(bound, low), high) for bound in (layer.low, layer.high))
    return replace(layer, low=old_low, high=old_high, unclipped=layer.unclipped or layer.output)


def zero_padding(node: NodeProto, graph: Graph) -> Shape | None:
    """The zeros that a `Pad` puts before each spatial axis, if only convolutions read it."""
    source, output = input_of(node, 0), node.output[0]
    if operator(node) != "Pad" or attribute(node, "mode", "constant") != "constant":
        return None
    pads, value = graph.setting(node, "pads", 1), graph.setting(node, "value", 2, 0.0)
    shape, padded = graph.shapes.get(source, ()), graph.shapes.get(output, ())
    if pads is None or value is None or np.any(value) or len(shape) not in (3, 4):
        return None
    axes = graph.setting(node, "", 3, range(len(shape)))
    if axes is None or min(pads) < 0 or shape[:2] != padded[:2] or output in graph.outputs:
        return None
    for reader in graph.consumers[output]:
        weights_fixed = all(name in graph.constants for name in reader.input[1:] if name)
        if operator(reader) != "Conv" or not weights_fixed:
            return None
    before = {axis % len(shape): int(pad) for axis, pad in zip(axes, pads, strict=False)}
    return tuple(before.get(axis, 0) for axis in range(2, len(shape)))


def padded_by(layer: Layer, pad: NodeProto, graph: Graph) -> Layer:
    """A convolution that reads what a `Pad` before it reads."""

    def widen(axis: Axis, size: int, before: int) -> Axis:
        return replace(axis, size=size, pad=axis.pad + before)

    height, width = (1, *graph.shapes[pad.input[0]][2:])[-2:]
    above, left = (0, *(zero_padding(pad, graph) or ()))[-2:]
    old = layer.geometry
    new = replace(old, rows=widen(old.rows, height, above), columns=widen(old.columns, width, left))
    return replace(layer, geometry=new, inputs=(pad.input[0],), nodes=(pad.name, *layer.nodes))
