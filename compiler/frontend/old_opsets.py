"""Opset 6 in terms of opset 7, the oldest that ONNX Runtime runs.

ONNX's version converter is no help here: it aligns a broadcast operand, or `PRelu`'s slope, with
the wrong axis. These are all the operators whose meaning or attributes changed in opset 7.
"""

from onnx import NodeProto, helper

from compiler.frontend.graph import attribute, operator
from compiler.frontend.writer import Writer
from grammars.errors import InputError

OLDEST_OPSET = 6
OLDEST_RUNNABLE_OPSET = 7
BROADCASTING = ("Add", "Sub", "Mul", "Div", "Pow", "And", "Or", "Xor", "Equal", "Greater", "Less")

_DROPPED = {
    "BatchNormalization": ("is_test",),
    "Dropout": ("is_test",),
    "Gemm": ("broadcast",),
    "Upsample": ("height_scale", "width_scale", "mode"),
    **dict.fromkeys(("GRU", "LSTM", "RNN"), ("output_sequence",)),
}


def upgrade(node: NodeProto) -> None:
    """In place. An `axis` to broadcast from stays for `align_operand`, which knows the ranks."""
    op, added = operator(node), dict[str, object]()
    dropped: tuple[str, ...] = ("consumed_inputs", *_DROPPED.get(op, ()))
    if op in BROADCASTING:
        dropped += ("broadcast",) if attribute(node, "broadcast") else ("broadcast", "axis")
    elif op == "PRelu":
        added = {"axis": 1}
    elif op == "Upsample":
        scales = [
            1.0,
            1.0,
            *(attribute(node, f"{side}_scale", 1.0) for side in ("height", "width")),
        ]
        mode = attribute(node, "mode", "nearest").removeprefix("bi")
        added = {"scales": scales, "mode": mode}
    elif op == "BatchNormalization" and attribute(node, "is_test"):
        del node.output[1:]
    elif op == "BatchNormalization" and attribute(node, "is_test") == 0 and len(node.output) == 1:
        node.output.append(f"{node.output[0]}/running_mean")  # now the only sign of training
    if op == "BatchNormalization" and len(node.output) == 1:
        dropped += ("spatial",)  # it concerned only training: the statistics were always vectors
    kept = [field for field in node.attribute if field.name not in dropped]
    node.ClearField("attribute")
    node.attribute.extend([*kept, *(helper.make_attribute(*item) for item in added.items())])


def has_old_axis(node: NodeProto) -> bool:
    return operator(node) in (*BROADCASTING, "PRelu") and attribute(node, "axis") is not None


def align_operand(writer: Writer) -> None:
    """Give the second operand the trailing axes that put it under the node's `axis`."""
    node, (a, b) = writer.original, writer.original.input
    if a not in writer.known.shapes or b not in writer.known.shapes:
        message = f"node {node.name!r} ({node.op_type}) broadcasts by axis over an unknown shape"
        raise InputError(message, "export the model with opset 7 or later")
    whole, part = writer.known.shapes[a], writer.known.shapes[b]
    by_axis = part == whole[1:2] if node.op_type == "PRelu" else any(size != 1 for size in part)
    if by_axis and part:
        later_axes = len(whole) - attribute(node, "axis") % len(whole) - len(part)
        b = writer.reshape(b, *part, *[1] * later_axes)
    writer.like(node.op_type, a, b, without=("axis",))
