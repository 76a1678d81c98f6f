"""Padding that a window only implies, as explicit pads, which ONNX Runtime always runs."""

import numpy as np
from onnx import NodeProto, helper

from compiler.frontend.fold import run_alone
from compiler.frontend.graph import attribute, invalid, operator
from compiler.frontend.writer import Writer
from grammars.tooling.arrays import Array

_POOLS = ("AveragePool", "LpPool", "MaxPool")


def implies_padding(node: NodeProto) -> bool:
    same = attribute(node, "auto_pad", "").startswith("SAME")
    if operator(node) == "Conv":
        return bool(same and max(attribute(node, "dilations") or [1]) > 1)
    if operator(node) == "ConvTranspose":
        return bool(same or attribute(node, "output_shape"))
    return operator(node) in _POOLS and bool(same)


def _per_axis(node: NodeProto, name: str, default: int, axes: int) -> Array:
    return np.array(attribute(node, name) or [default] * axes).reshape(axes)


def _split(node: NodeProto, totals: Array) -> list[int]:
    """An odd element goes at the end for SAME_UPPER, and otherwise at the start."""
    halves = [totals // 2, totals - totals // 2]
    ordered = halves if attribute(node, "auto_pad") == "SAME_UPPER" else halves[::-1]
    return [int(pad) for pad in np.concatenate(ordered)]


def _transposed(writer: Writer, sizes: Array, strides: Array, spans: Array) -> None:
    node, axes = writer.original, len(sizes)
    extras = _per_axis(node, "output_padding", 0, axes)
    full = (sizes - 1) * strides + spans + extras
    asked = attribute(node, "output_shape")
    wanted = np.array(asked[-axes:]) if asked else np.minimum(sizes * strides, full)
    extras = extras + np.maximum(wanted - full, 0)
    if (extras >= strides)[wanted > full].any():
        largest = ((sizes - 1) * strides + spans + strides - 1).tolist()
        raise invalid(node, f"its output_shape is {asked}, but its input gives at most {largest}")
    writer.like(
        "ConvTranspose",
        *node.input,
        without=("auto_pad", "output_shape"),
        pads=_split(node, np.maximum(full - wanted, 0)),
        output_padding=extras.tolist(),
    )


def _runs_as_it_is(writer: Writer) -> bool:
    node, known = writer.original, writer.known
    zeros = np.zeros(known.shapes[node.input[0]], known.dtypes[node.input[0]])
    return bool(run_alone(node, {node.input[0]: zeros}, [helper.make_opsetid("", known.opset)]))


def explicit_pads(writer: Writer) -> None:
    """A pool keeps its `auto_pad` unless ONNX Runtime balks at a stride past its window."""
    node, shapes, is_pool = writer.original, writer.known.shapes, writer.original.op_type in _POOLS
    if not all(name in shapes for name in node.input[:2]):
        return
    sizes = np.array(shapes[node.input[0]][2:])
    kernel = np.array(attribute(node, "kernel_shape") if is_pool else shapes[node.input[1]][2:])
    strides, dilations = (_per_axis(node, name, 1, len(sizes)) for name in ("strides", "dilations"))
    if min(*strides, *dilations) < 1:
        raise invalid(node, "its strides and dilations must be positive")
    spans = (kernel - 1) * dilations + 1
    totals = (-(-sizes // strides) - 1) * strides + spans - sizes
    if node.op_type == "ConvTranspose":
        _transposed(writer, sizes, strides, spans)
    elif not is_pool or (totals.min() < 0 and not _runs_as_it_is(writer)):
        pads = _split(node, np.maximum(totals, 0))
        writer.like(node.op_type, *node.input, without=("auto_pad", "ceil_mode"), pads=pads)
        writer.nodes[-1].output[:] = node.output
