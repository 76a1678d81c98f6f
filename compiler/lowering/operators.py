"""The ONNX operators that become layers. `LOWERINGS` lists them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import Graph, attribute, input_of
from compiler.ir.layers import Axis, Geometry, Kind, Layer, Shape, Weights
from grammars.errors import InputError
from grammars.tooling.arrays import Array

_FLAT = Axis(1, 1)
_LARGEST_POOL_WINDOW = 1 << 14


class StaysOnHost(Exception):
    """A node that the mesh cannot run. The message is the reason."""


def _invalid(node: NodeProto, why: str) -> InputError:
    return InputError(f"node {node.name!r} ({node.op_type}) is invalid: {why}")


def _shapes(node: NodeProto, graph: Graph) -> tuple[Shape, Shape]:
    source, result = node.input[0], node.output[0]
    if source not in graph.shapes or result not in graph.shapes:
        raise StaysOnHost("not a float tensor of fixed shape")
    if source in graph.constants:
        raise StaysOnHost("its first operand is a constant")
    if not prod(graph.shapes[source]) or not prod(graph.shapes[result]):
        raise StaysOnHost("an empty tensor")
    return graph.shapes[source], graph.shapes[result]


def _image_shapes(node: NodeProto, graph: Graph) -> tuple[Shape, Shape]:
    source, result = _shapes(node, graph)
    if len(source) not in (3, 4):
        raise StaysOnHost("only 1-D and 2-D windows are mapped")
    return source, result


def _constant(node: NodeProto, index: int, graph: Graph) -> Array:
    if node.input[index] not in graph.constants:
        raise StaysOnHost("its weights are computed at run time")
    return graph.constants[node.input[index]]


def _weights(node: NodeProto, graph: Graph, filters: Array) -> Weights:
    planes = len(filters)
    bias = _constant(node, 2, graph) if input_of(node, 2) else np.zeros(planes)
    if bias.shape != (planes,):
        raise _invalid(node, f"its bias has the shape {bias.shape}, not ({planes},)")
    filters = filters if filters.ndim == 4 else filters[:, :, None]
    return Weights(filters, np.ones(planes), bias.astype(np.float64))


def _window(node: NodeProto, source: Shape, result: Shape, kernel: Sequence[int]) -> list[Axis]:
    """The spatial axes, with the explicit pads or none."""
    rank = len(kernel)
    strides, dilations = (attribute(node, name) or [1] * rank for name in ("strides", "dilations"))
    explicit = attribute(node, "auto_pad", "NOTSET") in ("NOTSET", "")
    pads = (explicit and attribute(node, "pads")) or [0] * 2 * rank
    if min(*strides, *dilations, *kernel) < 1:
        raise _invalid(node, "its kernel, strides and dilations must be positive")
    fields = zip(source[2:], result[2:], kernel, strides, dilations, pads, strict=False)
    return [Axis(*values) for values in fields]


def _same_padding(node: NodeProto, axis: Axis) -> Axis:
    total = axis.reach(axis.out) - axis.size
    if attribute(node, "auto_pad", "").startswith("SAME") and (
        total < -1 or (axis.dilation > 1 and node.op_type != "Conv")
    ):
        raise StaysOnHost("ONNX and ONNX Runtime disagree on this SAME padding")
    total = max(total, 0)
    pads = {"SAME_UPPER": total // 2, "SAME_LOWER": total - total // 2}
    return replace(axis, pad=pads.get(attribute(node, "auto_pad"), axis.pad))


def _filter_layer(node: NodeProto, batch: int, axes: Sequence[Axis], weights: Weights) -> Layer:
    groups = attribute(node, "group", 1)
    (planes, in_channels) = weights.filters.shape[:2]
    rows, columns = [_FLAT, *axes][-2:]
    if planes == groups > 1 and in_channels == 1:
        geometry = Geometry(Kind.DEPTHWISE, batch, 1, 1, planes, rows, columns)
    else:
        geometry = Geometry(Kind.CONV, batch, groups, in_channels, planes // groups, rows, columns)
    return new_layer(node, geometry, weights)


def new_layer(node: NodeProto, geometry: Geometry, weights: Weights | None = None) -> Layer:
    return Layer(node.name, (node.name,), geometry, (node.input[0],), node.output[0], weights)


def _filters(node: NodeProto, graph: Graph, source: Shape, transposed: bool) -> Array:
    filters, groups = _constant(node, 1, graph), attribute(node, "group", 1)
    kernel = tuple(attribute(node, "kernel_shape") or filters.shape[2:])
    if filters.ndim != len(source) or kernel != filters.shape[2:]:
        raise _invalid(node, f"filters of shape {filters.shape} do not fit its input or kernel")
    channels = len(filters) if transposed else filters.shape[1] * groups
    if groups < 1 or channels != source[1] or len(filters) % groups:
        raise _invalid(node, f"{groups} group(s) of filters {filters.shape} on an input {source}")
    return filters


def _conv(node: NodeProto, graph: Graph) -> Layer:
    source, result = _image_shapes(node, graph)
    filters = _filters(node, graph, source, transposed=False)
    axes = [_same_padding(node, axis) for axis in _window(node, source, result, filters.shape[2:])]
    return _filter_layer(node, source[0], axes, _weights(node, graph, filters))


def _conv_transpose(node: NodeProto, graph: Graph) -> Layer:
    """A convolution with mirrored filters, over an input with zeros between its elements."""
    source, result = _image_shapes(node, graph)
    filters = _filters(node, graph, source, transposed=True)
    groups = attribute(node, "group", 1)
    kernel, mode = filters.shape[2:], attribute(node, "auto_pad", "NOTSET")
    extras = attribute(node, "output_padding") or [0] * len(kernel)
    axes = []
    for axis, extra in zip(_window(node, source, result, kernel), extras, strict=True):
        cropped = axis.pad
        if attribute(node, "output_shape") or mode.startswith("SAME"):
            total = max(axis.reach(axis.size) + extra - axis.out, 0)
            cropped = total // 2 if mode == "SAME_UPPER" else total - total // 2
        axes.append(replace(axis, stride=1, upsample=axis.stride, pad=axis.span - 1 - cropped))
    by_group = filters.reshape(groups, -1, *filters.shape[1:]).swapaxes(1, 2)
    mirrored = np.flip(by_group.reshape(result[1], -1, *kernel), tuple(range(2, filters.ndim)))
    return _filter_layer(node, source[0], axes, _weights(node, graph, mirrored))


def _dense(node: NodeProto, source: Shape, matrix: Array) -> tuple[Geometry, Weights]:
    """`matrix` is [outputs, inputs]."""
    outputs, inputs = matrix.shape
    if inputs != source[-1]:
        raise _invalid(node, f"weights for {inputs} features on an input {source}")
    geometry = Geometry(Kind.CONV, prod(source[:-1]), 1, inputs, outputs, _FLAT, _FLAT)
    return geometry, Weights(matrix[:, :, None, None], np.ones(outputs), np.zeros(outputs))


def _gemm(node: NodeProto, graph: Graph) -> Layer:
    source, result = _shapes(node, graph)
    matrix = _constant(node, 1, graph)
    bias = _constant(node, 2, graph) if input_of(node, 2) else np.zeros(1)
    if attribute(node, "transA") or prod(bias.shape[:-1]) > 1:
        raise StaysOnHost("a transposed input, or a bias that differs between rows")
    if bias.size not in (1, result[1]):
        raise _invalid(node, f"a bias of shape {bias.shape} for {result[1]} outputs")
    geometry, weights = _dense(node, source, matrix if attribute(node, "transB") else matrix.T)
    scale = attribute(node, "alpha", 1.0)
    shift = attribute(node, "beta", 1.0) * bias.ravel()
    return new_layer(node, geometry, weights.then(scale, shift))


def _matmul(node: NodeProto, graph: Graph) -> Layer:
    source, _ = _shapes(node, graph)
    matrix = _constant(node, 1, graph)
    if prod(matrix.shape[:-2]) > 1 or matrix.ndim < 2:
        raise StaysOnHost("its weights are not one matrix")
    return new_layer(node, *_dense(node, source, matrix.reshape(matrix.shape[-2:]).T))


def _pool_layer(node: NodeProto, source: Shape, axes: Sequence[Axis]) -> Layer:
    kind = Kind.MAX if "Max" in node.op_type else Kind.AVERAGE
    rows, columns = [_FLAT, *axes][-2:]
    if rows.span * columns.span > _LARGEST_POOL_WINDOW:
        raise StaysOnHost(f"its window has more than {_LARGEST_POOL_WINDOW} elements")
    return new_layer(node, Geometry(kind, source[0], 1, 1, source[1], rows, columns))


def _pool(node: NodeProto, graph: Graph) -> Layer:
    source, result = _image_shapes(node, graph)
    if any(graph.consumers[name] or name in graph.outputs for name in node.output[1:]):
        raise StaysOnHost("its indices are used")
    kernel = attribute(node, "kernel_shape")
    trailing = (attribute(node, "pads") or [0] * 2 * len(kernel))[len(kernel) :]
    axes = []
    for axis, after in zip(_window(node, source, result, kernel), trailing, strict=True):
        axis = _same_padding(node, axis)
        if axis.pad >= axis.span or (axis.out - 1) * axis.stride >= axis.pad + axis.size:
            raise StaysOnHost("a window lies wholly in the padding")
        first, end = axis.pad, axis.pad + axis.size
        if attribute(node, "count_include_pad"):
            same = attribute(node, "auto_pad", "").startswith("SAME")
            first, end = 0, axis.reach(axis.out) if same else end + after
        varies = node.op_type == "AveragePool" and (first > 0 or end < axis.reach(axis.out))
        axes.append(replace(axis, counted=(first, end)) if varies else axis)
    return _pool_layer(node, source, axes)


def _global_pool(node: NodeProto, graph: Graph) -> Layer:
    source, _ = _image_shapes(node, graph)
    return _pool_layer(node, source, [Axis(size, 1, size, size) for size in source[2:]])


def _reduce(node: NodeProto, graph: Graph) -> Layer:
    source, _ = _image_shapes(node, graph)
    axes = graph.setting(node, "axes", 1)
    if axes is None or {axis % len(source) for axis in axes} != set(range(2, len(source))):
        raise StaysOnHost("it reduces other axes than the height and width")
    return _global_pool(node, graph)


def elementwise(kind: Kind, shape: Shape) -> Geometry:
    """The geometry of a layer that treats each element alone."""
    if len(shape) < 3:
        shape = (prod(shape[:-1]), 1, prod(shape[-1:]))
    height, width = prod(shape[2:-1]), shape[-1]
    return Geometry(kind, shape[0], 1, 1, shape[1], Axis(height, height), Axis(width, width))


def _add(node: NodeProto, graph: Graph) -> Layer:
    _, result = _shapes(node, graph)
    if any(graph.shapes.get(name) != result or name in graph.constants for name in node.input):
        raise StaysOnHost("it broadcasts, or adds a constant that cannot be folded")
    layer = new_layer(node, elementwise(Kind.ADD if len(node.input) > 1 else Kind.COPY, result))
    return replace(layer, inputs=tuple(node.input))


LOWERINGS: dict[str, Callable[[NodeProto, Graph], Layer]] = {
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Gemm": _gemm,
    "MatMul": _matmul,
    "MaxPool": _pool,
    "AveragePool": _pool,
    "GlobalMaxPool": _global_pool,
    "GlobalAveragePool": _global_pool,
    "ReduceMean": _reduce,
    "ReduceMax": _reduce,
    "Add": _add,
    "Sum": _add,
}
