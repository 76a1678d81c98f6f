"""What format 1 made of each kind of node: a window, weights, or a change to the layer before."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, prod

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import Graph, attribute, input_of
from compiler.ir.constants import Constant
from compiler.ir.geometry import Axis, Extent, Geometry
from compiler.ir.layers import Shape

Weights = dict[str, Constant]  # the filters, and a scale and a bias for each output plane
_FLAT = Axis(1, 1)


def _tensor(graph: Graph, name: str) -> Constant:
    return Constant(graph.constants[name], ["tensor", [name]])


def _weights(filters: Constant, bias: Constant | None = None) -> Weights:
    planes = len(filters.value)
    bias = bias.then("double") if bias else Constant.full(0, planes)
    return {"filters": filters, "scale": Constant.full(1, planes), "bias": bias}


def rescaled(weights: Weights, scale: Constant, shift: Constant) -> Weights:
    return weights | {"scale": weights["scale"] * scale, "bias": weights["bias"] * scale + shift}


def unit_weights(planes: int) -> Weights:
    return _weights(Constant.full(1, planes, 1, 1, 1))


def _axes(node: NodeProto, source: Shape, result: Shape, kernel: Sequence[int]) -> list[Axis]:
    rank, mode = len(kernel), attribute(node, "auto_pad") or "NOTSET"
    strides, dilations = (attribute(node, name) or [1] * rank for name in ("strides", "dilations"))
    pads = (mode == "NOTSET" and attribute(node, "pads")) or [0] * rank
    fields = zip(source[2:], result[2:], kernel, strides, dilations, pads, strict=False)
    return [Axis(*values) for values in fields]


def _same_padded(node: NodeProto, axis: Axis) -> Axis:
    total = max(axis.reach(axis.out) - axis.size, 0)
    pads = {"SAME_UPPER": total // 2, "SAME_LOWER": total - total // 2}
    return replace(axis, pad=pads.get(attribute(node, "auto_pad"), axis.pad))


def _upsampled(node: NodeProto, axis: Axis, extra: int) -> Axis:
    cropped, mode = axis.pad, attribute(node, "auto_pad", "")
    if attribute(node, "output_shape") or mode.startswith("SAME"):
        total = max(axis.reach(axis.size) + extra - axis.out, 0)
        cropped = total // 2 if mode == "SAME_UPPER" else total - total // 2
    return replace(axis, stride=1, upsample=axis.stride, pad=axis.span - 1 - cropped)


def _margins(pad: NodeProto, graph: Graph, rank: int) -> list[tuple[int, int]]:
    """Before and after each axis."""
    pads, axes = graph.setting(pad, "pads", 1), graph.setting(pad, "", 3, range(rank))
    given = {int(a) % rank: (int(pads[at]), int(pads[at + len(axes)])) for at, a in enumerate(axes)}
    return [given.get(axis, (0, 0)) for axis in range(rank)]


def convolution(
    node: NodeProto, pad: NodeProto | None, graph: Graph, source: Shape, result: Shape
) -> tuple[str, Geometry, Weights]:
    """`source` is the input before the `Pad`, if one was folded in."""
    filters, groups = _tensor(graph, node.input[1]), attribute(node, "group", 1)
    margins = _margins(pad, graph, len(source)) if pad else [(0, 0)] * len(source)
    padded = tuple(size + sum(margin) for size, margin in zip(source, margins, strict=True))
    shape = filters.value.shape
    axes, kernel = _axes(node, padded, result, shape[2:]), (1, *shape[2:])[-2:]
    if node.op_type == "ConvTranspose":
        extras = attribute(node, "output_padding") or [0] * len(axes)
        axes = [_upsampled(node, axis, extra) for axis, extra in zip(axes, extras, strict=True)]
        filters = filters.then("reshape", (groups, -1, shape[1], *kernel))
        filters = filters.then("transpose", (0, 2, 1, 3, 4)).then("flip", (3, 4))
    else:
        axes = [
            replace(axis, size=size, pad=_same_padded(node, axis).pad + before)
            for axis, size, (before, _) in zip(axes, source[2:], margins[2:], strict=True)
        ]
    planes, inputs, (rows, columns) = result[1], source[1] // groups, [_FLAT, *axes][-2:]
    bias = _tensor(graph, name) if (name := input_of(node, 2)) else None
    weights = _weights(filters.then("reshape", (planes, inputs, *kernel)), bias)
    if planes == groups > 1 and inputs == 1:
        return "depthwise", Geometry(source[0], 1, 1, planes, rows, columns), weights
    return "conv", Geometry(source[0], groups, inputs, planes // groups, rows, columns), weights


def dense(node: NodeProto, graph: Graph, source: Shape) -> tuple[str, Geometry, Weights]:
    matrix = _tensor(graph, node.input[1])
    matrix = matrix.then("reshape", matrix.value.shape[-2:])
    matrix = matrix if attribute(node, "transB") else matrix.then("transpose")
    outputs, inputs = matrix.value.shape
    weights = _weights(matrix.then("reshape", (outputs, inputs, 1, 1)))
    shift = Constant.full(0)
    if name := input_of(node, 2):
        beta = Constant.made("values", using=(attribute(node, "beta", 1.0), "float32"))
        shift = beta * _tensor(graph, name).then("reshape", (-1,))
    weights = rescaled(weights, Constant.full(attribute(node, "alpha", 1.0)), shift)
    return "conv", Geometry(prod(source[:-1]), 1, inputs, outputs, _FLAT, _FLAT), weights


def _pool_axes(node: NodeProto, source: Shape, result: Shape) -> list[Axis]:
    if not (kernel := attribute(node, "kernel_shape")):
        return [Axis(size, 1, size, size) for size in source[2:]]
    trailing, axes = (attribute(node, "pads") or [0] * 2 * len(kernel))[len(kernel) :], []
    for axis, after in zip(_axes(node, source, result, kernel), trailing, strict=True):
        axis = _same_padded(node, axis)
        first, end = axis.pad, axis.pad + axis.size
        if attribute(node, "count_include_pad"):
            same = attribute(node, "auto_pad", "").startswith("SAME")
            first, end = 0, axis.reach(axis.out) if same else end + after
        axes.append(replace(axis, counted=(first, end)))
    return axes


def pool(node: NodeProto, source: Shape, result: Shape) -> tuple[str, Geometry]:
    rows, columns = [_FLAT, *_pool_axes(node, source, result)][-2:]
    operator = "maxpool" if "Max" in node.op_type else "avgpool"
    return operator, Geometry(source[0], 1, 1, source[1], rows, columns)


def extent_of(shape: Shape) -> Extent:
    return Extent(prod(shape[:1]), prod(shape[1:2]), prod(shape[2:-1]), prod(shape[2:][-1:]))


def bounds(node: NodeProto, graph: Graph) -> tuple[float, float]:
    """Of a `Relu` or a `Clip`."""
    if node.op_type == "Relu":
        return 0.0, inf
    low, high = graph.setting(node, "min", 1, -inf), graph.setting(node, "max", 2, inf)
    return min(np.asarray(low).item(), np.asarray(high).item()), np.asarray(high).item()


def scale_and_shift(node: NodeProto, graph: Graph) -> tuple[Constant, Constant]:
    """Each is one number, or one for each channel."""
    one, zero, op = Constant.full(1), Constant.full(0), node.op_type
    names = (name for name in node.input if name in graph.constants)
    constants = [_tensor(graph, name).then("double").then("reshape", (-1,)) for name in names]
    if op == "BatchNormalization":
        gain, offset, mean, variance = constants
        scale = gain / (variance + Constant.full(attribute(node, "epsilon", 1e-5))).then("sqrt")
        return scale, offset - mean * scale
    (value,) = constants
    if op == "Sub":
        return (zero - one, value) if node.input[0] in graph.constants else (one, zero - value)
    if op in ("Mul", "Div"):
        return (value if op == "Mul" else one / value), zero
    return one, value
