"""Padding that a convolution only implies, as explicit pads, which ONNX Runtime always runs."""

from collections.abc import Sequence

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import attribute, input_of, operator
from compiler.frontend.writer import FIRST_OPSET_WITH_OPERANDS, Writer
from grammars.tooling.arrays import Array


def implies_padding(node: NodeProto) -> bool:
    same = attribute(node, "auto_pad", "").startswith("SAME")
    if operator(node) == "Conv":
        return bool(same and max(attribute(node, "dilations") or [1]) > 1)
    return operator(node) == "ConvTranspose" and bool(same or attribute(node, "output_shape"))


def _per_axis(node: NodeProto, name: str, default: int, axes: int) -> Array:
    return np.array(attribute(node, name) or [default] * axes).reshape(axes)


def _split(node: NodeProto, totals: Array) -> list[int]:
    """An odd element goes at the end for SAME_UPPER, and otherwise at the start."""
    halves = [totals // 2, totals - totals // 2]
    ordered = halves if attribute(node, "auto_pad") == "SAME_UPPER" else halves[::-1]
    return [int(pad) for pad in np.concatenate(ordered)]


def _extended(writer: Writer, tensor: str, ends: Sequence[int]) -> None:
    """Zeros after each spatial axis, and then the original's bias."""
    pads = [0] * (len(ends) + 4) + list(ends)
    if writer.known.opset < FIRST_OPSET_WITH_OPERANDS:
        tensor = writer.add("Pad", tensor, pads=pads)
    else:
        tensor = writer.add("Pad", tensor, writer.constant(pads, np.int64))
    if bias := input_of(writer.original, 2):
        writer.add("Add", tensor, writer.reshape(bias, -1, *[1] * len(ends)))


def _transposed(writer: Writer, sizes: Array, strides: Array, spans: Array) -> None:
    node, axes = writer.original, len(sizes)
    extras = _per_axis(node, "output_padding", 0, axes)
    full = (sizes - 1) * strides + spans + extras
    asked = attribute(node, "output_shape")
    wanted = np.array(asked[-axes:]) if asked else np.minimum(sizes * strides, full)
    extras = extras + np.maximum(wanted - full, 0)
    beyond = extras * (extras >= strides)  # more than `output_padding` can say
    y = writer.like(
        "ConvTranspose",
        *node.input[: 2 if beyond.any() else 3],
        without=("auto_pad", "output_shape"),
        pads=_split(node, np.maximum(full - wanted, 0)),
        output_padding=(extras - beyond).tolist(),
    )
    if beyond.any():
        _extended(writer, y, beyond.tolist())


def explicit_pads(writer: Writer) -> None:
    node, shapes = writer.original, writer.known.shapes
    if not all(name in shapes for name in node.input[:2]):
        return
    sizes, kernel = (np.array(shapes[name][2:]) for name in node.input[:2])
    strides, dilations = (_per_axis(node, name, 1, len(sizes)) for name in ("strides", "dilations"))
    if min(*strides, *dilations) < 1:
        raise ValueError("its strides and dilations must be positive")
    spans = (kernel - 1) * dilations + 1
    if node.op_type == "ConvTranspose":
        _transposed(writer, sizes, strides, spans)
    else:
        totals = np.maximum((-(-sizes // strides) - 1) * strides + spans - sizes, 0)
        writer.like("Conv", *node.input, without=("auto_pad",), pads=_split(node, totals))
