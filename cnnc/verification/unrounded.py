"""A QDQ file with the rounding of its activations taken out. Nothing here comes from the compiler.

If that file computes what the frontend's float reading does, then rounding is all that separates
the reading from the file itself.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import onnx
from onnx import NodeProto, helper, numpy_helper

from grammars.tooling.onnx_tools import reads

_FIRST_OPSET_WITH_CLIP_OPERANDS = 11
_Stored = Mapping[str, onnx.TensorProto]


def _grid(node: NodeProto, stored: _Stored) -> tuple[float, float, float] | None:
    """Its scale, and the lowest and highest level less its zero point, if each is one number."""
    names = list(filter(None, node.input[1:]))
    if not all(name in stored for name in names) or any(a.name != "axis" for a in node.attribute):
        return None
    scale, zero, *_ = (*(numpy_helper.to_array(stored[n]) for n in names), np.zeros((), np.uint8))
    if scale.size != 1 or scale.dtype != np.float32 or zero.dtype.kind not in "iu":
        return None
    levels = np.iinfo(zero.dtype)
    return scale.item(), levels.min - zero.item(), levels.max - zero.item()


def _clip(node: NodeProto, model: onnx.ModelProto, **bounds: float) -> NodeProto:
    opset = max((e.version for e in model.opset_import if e.domain in ("", "ai.onnx")), default=0)
    clip = helper.make_node("Clip", node.input[:1], node.output)
    for key, bound in bounds.items():
        if opset < _FIRST_OPSET_WITH_CLIP_OPERANDS:
            clip.attribute.append(helper.make_attribute(key, bound))
        else:
            clip.input.append(f"{node.output[0]}/unrounded/{key}")
            value = np.array(bound, np.float32)
            model.graph.initializer.append(numpy_helper.from_array(value, clip.input[-1]))
    return clip


def without_rounding(model: onnx.ModelProto, inputs: Iterable[str]) -> onnx.ModelProto | None:
    """Each pair that quantises and dequantises an activation becomes a `Clip`, in place.

    None unless that is the only way in which the file makes integer activations.
    """
    graph, readers = model.graph, defaultdict(list)
    stored = {tensor.name: tensor for tensor in graph.initializer}
    stored |= {n.output[0]: n.attribute[0].t for n in graph.node if n.op_type == "Constant"}
    stored = {name: tensor for name, tensor in stored.items() if tensor.data_type}
    varying = set(inputs)
    for node in graph.node:
        for name in reads(node):
            readers[name].append(node)
        if varying.intersection(reads(node)):
            varying.update(node.output)
    rounding = [n for n in graph.node if n.op_type == "QuantizeLinear" and n.output[0] in varying]
    if not rounding or any("DynamicQuantize" in node.op_type for node in graph.node):
        return None
    for node in rounding:
        grid, users = _grid(node, stored), readers[node.output[0]]
        undone = all(u.op_type == "DequantizeLinear" and _grid(u, stored) == grid for u in users)
        if grid is None or not (users and undone):
            return None
        node.CopyFrom(_clip(node, model, min=grid[0] * grid[1], max=grid[0] * grid[2]))
        for user in users:
            user.CopyFrom(helper.make_node("Identity", user.input[:1], user.output))
    return model
