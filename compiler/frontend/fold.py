"""Computing a node whose inputs are all constant.

NumPy takes the common operators, which is quicker than a session for each and spares loading
ONNX Runtime. `onnx.reference` takes what that cannot, such as a float8 or 4-bit result.
"""

from collections.abc import Callable, Sequence

import numpy as np
import onnx
from onnx import NodeProto, helper, numpy_helper

from compiler.frontend.graph import attribute, operator
from grammars.errors import InputError
from grammars.tooling.arrays import Array, Arrays
from grammars.tooling.onnx_tools import evaluate, model_of, reads

_ARITHMETIC: dict[str, Callable[[Array, Array], Array]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Div": np.divide,
}
_LITERALS = {"value_float": "f4", "value_floats": "f4", "value_int": "i8", "value_ints": "i8"}


def literal(node: NodeProto) -> Array | None:
    """The numbers in a `Constant`."""
    if operator(node) != "Constant" or len(node.attribute) != 1:
        return None
    form, value = node.attribute[0].name, helper.get_attribute_value(node.attribute[0])
    if form in _LITERALS:
        return np.array(value, _LITERALS[form])
    return numpy_helper.to_array(value) if form == "value" else None


def _dequantised(node: NodeProto, levels: Array, scale: Array, zero: Array | None = None) -> Array:
    """The scale and zero point are one number, a vector along an axis, or one for each block."""
    axis, block = attribute(node, "axis", 1), attribute(node, "block_size", 0)

    def spread(value: Array) -> Array:
        if value.size == 1:
            value = value.reshape(())
        elif block:
            value = value.take(np.arange(levels.shape[axis]) // block, axis)
        else:
            value = value.reshape(levels.shape[axis], *[1] * (levels.ndim - 1 - axis % levels.ndim))
        return value.astype(np.float32)

    centred = levels.astype(np.float32) - (0 if zero is None else spread(zero))
    return np.asarray(centred * spread(scale))


def _in_numpy(node: NodeProto, values: Sequence[Array]) -> Array | None:
    op = operator(node)
    if op in _ARITHMETIC and (op != "Div" or values[0].dtype == np.float32):
        return _ARITHMETIC[op](*values)
    if op == "Cast" and attribute(node, "to") == onnx.TensorProto.FLOAT:
        return values[0].astype(np.float32, copy=False) if values[0].dtype.kind != "O" else None
    if op in ("DequantizeLinear", "com.microsoft.DequantizeLinear"):
        return _dequantised(node, *values)
    if op == "Transpose":
        return values[0].transpose(attribute(node, "perm")).copy()
    if op == "Concat":
        return np.concatenate(values, attribute(node, "axis"))
    if op == "Gather":
        return np.asarray(values[0].take(values[1], attribute(node, "axis", 0)))
    return None


def _in_reference(
    node: NodeProto, values: Arrays, opsets: Sequence[onnx.OperatorSetIdProto]
) -> dict[str, Array]:
    from onnx.reference import ReferenceEvaluator

    model = model_of([node], values, node.output, opsets)
    if operator(node) == "com.microsoft.QuantizeLinear":  # ONNX's own has since taken its types
        model.graph.node[0].domain = ""
        model.ClearField("opset_import")
        model.opset_import.add(version=onnx.defs.onnx_opset_version())
    feed = {port.name: values[port.name] for port in model.graph.input}
    try:
        results = ReferenceEvaluator(model).run(None, feed)
    except Exception:  # it raises many types
        return {}
    if not all(isinstance(value, np.ndarray | np.generic) for value in results):
        return {}
    return {name: np.asarray(value) for name, value in zip(node.output, results, strict=False)}


def run_alone(
    node: NodeProto, values: Arrays, opsets: Sequence[onnx.OperatorSetIdProto]
) -> dict[str, Array]:
    """Empty if ONNX Runtime cannot run the node alone; it is then left to the host."""
    try:
        results = evaluate([node], values, node.output, opsets)
    except InputError:
        return {}
    return results if all(isinstance(v, np.ndarray) for v in results.values()) else {}


def fold(
    node: NodeProto, constants: Arrays, opsets: Sequence[onnx.OperatorSetIdProto]
) -> dict[str, Array]:
    """The node's outputs, or none if nothing can compute them."""
    values = {name: constants[name] for name in reads(node)}
    with np.errstate(all="ignore"):
        if (value := _in_numpy(node, [values[name] for name in node.input if name])) is not None:
            return {node.output[0]: np.asarray(value)}
        return run_alone(node, values, opsets) or _in_reference(node, values, opsets)
