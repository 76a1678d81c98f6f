"""What convolutions and pools share: reading a window's attributes, and an image to slide it on."""

from collections.abc import Sequence
from dataclasses import replace

from onnx import NodeProto

from compiler.frontend.graph import attribute, invalid
from compiler.ir.geometry import Access, Axis
from compiler.ir.layers import Shape, Use, View
from compiler.ir.sizes import Size
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.operators.copy import materialise

FLAT = Axis(1, 1)


def image_shapes(node: NodeProto, draft: Draft) -> tuple[Shape, Shape]:
    source, result = draft.shape(node.input[0]), draft.shape(node.output[0])
    if node.input[0] in draft.graph.constants:
        raise StaysOnHost("its first operand is a constant")
    if len(source) not in (3, 4):
        raise StaysOnHost("only 1-D and 2-D windows are mapped")
    return source, result


def is_scattered(access: Access) -> bool:
    """Whether a row of some channels would take a transfer for each of them, or more."""
    if not access.column:
        return False
    transposed = bool(access.channel) and access.channel[-1].stride == 1
    return len(access.column) > 1 or not (access.column[0].stride == 1 or transposed)


def image_use(node: NodeProto, draft: Draft, view: View) -> Use:
    """An image as it lies. One whose rows are in crumbs is put in order first."""
    image, channel, *spatial = view.axes
    access = Access(image, channel, *[(), *spatial][-2:])
    if is_scattered(access):
        return image_use(node, draft, materialise(node, draft, view))
    return Use(view.tensor, view.offset, access)


def window_axes(node: NodeProto, source: Shape, result: Shape, kernel: Sequence[int]) -> list[Axis]:
    """The spatial axes, with the explicit pads or none."""
    rank = len(kernel)
    strides, dilations = (attribute(node, name) or [1] * rank for name in ("strides", "dilations"))
    explicit = attribute(node, "auto_pad", "NOTSET") in ("NOTSET", "")
    pads = (explicit and attribute(node, "pads")) or [0] * 2 * rank
    if min(*strides, *dilations, *kernel) < 1:
        raise invalid(node, "its kernel, strides and dilations must be positive")
    fields = zip(source[2:], result[2:], kernel, strides, dilations, pads, strict=False)
    return [Axis(*values) for values in fields]


def same_padding(node: NodeProto, axis: Axis) -> Axis:
    total, mode = axis.reach(axis.out) - axis.size, attribute(node, "auto_pad", "")
    if mode.startswith("SAME") and (total < -1 or (axis.dilation > 1 and node.op_type != "Conv")):
        raise StaysOnHost("ONNX and ONNX Runtime disagree on this SAME padding")
    total = max(total, 0)
    pads = {"SAME_UPPER": total // 2, "SAME_LOWER": total - total // 2}
    return replace(axis, pad=pads.get(mode, axis.pad))


def line_words(columns: Axis, width: Size, lane_blocks: Size) -> Size:
    """The words that the prefetches for one row of outputs read, from one input row."""
    return (width - lane_blocks) * columns.stride + lane_blocks * columns.span
