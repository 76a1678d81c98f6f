"""Operators that compute on integers, as float operators on their twins."""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from compiler.frontend.graph import FIRST_ONE_AXIS_SOFTMAX_OPSET, attribute, input_of
from compiler.frontend.quantised.twins import Grid, Twins
from compiler.frontend.writer import Writer

Rule = Callable[[Writer, Twins], None]

_FIRST_REDUCE_AXES_INPUT_OPSET = 18
_ROWS, _COLUMNS = -2, -1


def _operand(writer: Writer, twins: Twins, at: int, axis: int = _COLUMNS) -> str:
    """The input at `at`, whose scale and zero point follow it."""
    tensor, scale, zero = (input_of(writer.original, at + offset) for offset in range(3))
    return twins.real(writer, tensor, Grid(scale, zero, axis))


def _result(writer: Writer, twins: Twins, value: str, at: int, typed_as: int = 0) -> None:
    """The output, on the scale at `at`. Without a zero point, it has the type of an input."""
    node, dtypes = writer.original, writer.known.dtypes
    scale, zero = input_of(node, at), input_of(node, at + 1)
    dtype = dtypes[zero or input_of(node, typed_as + 2) or node.input[typed_as]]
    grid = Grid(scale, zero)
    twins.quantise(writer, twins.clipped(writer, value, grid, dtype), grid, dtype)


def _bias(writer: Writer, at: int, scale: str, other_scale: str) -> str:
    """Integer biases are in the units of the products."""
    if not (bias := input_of(writer.original, at)):
        return ""
    return writer.add("Mul", writer.to_float(bias), writer.add("Mul", scale, other_scale))


def _windowed(writer: Writer, op: str, x: str, *others: str) -> str:
    """An operator on images, between transposes if the original has its channels last."""
    if not attribute(writer.original, "channels_last"):
        return writer.like(op, x, *others, without=("channels_last",))
    rank = len(writer.known.shapes[writer.original.input[0]])
    x = writer.add("Transpose", x, perm=[0, rank - 1, *range(1, rank - 1)])
    y = writer.like(op, x, *others, without=("channels_last",))
    return writer.add("Transpose", y, perm=[0, *range(2, rank), 1])


def _conv(writer: Writer, twins: Twins) -> None:
    inputs = writer.original.input
    x, w = _operand(writer, twins, 0), _operand(writer, twins, 3, axis=0)
    y = _windowed(writer, "Conv", x, w, _bias(writer, 8, inputs[1], inputs[4]))
    _result(writer, twins, y, 6)


def _gemm(writer: Writer, twins: Twins) -> None:
    node = writer.original
    a = _operand(writer, twins, 0)
    b = _operand(writer, twins, 3, _ROWS if attribute(node, "transB") else _COLUMNS)
    bias = _bias(writer, 6, node.input[1], node.input[4]) or writer.constant([0])
    y = writer.like("Gemm", a, b, bias, beta=attribute(node, "alpha", 1.0))
    if input_of(node, 7):
        _result(writer, twins, y, 7)


def _matmul(writer: Writer, twins: Twins) -> None:
    a, b = _operand(writer, twins, 0, _ROWS), _operand(writer, twins, 3)
    _result(writer, twins, writer.add("MatMul", a, b, main=True), 6)


def _binary(op: str, writer: Writer, twins: Twins) -> None:
    a, b = _operand(writer, twins, 0), _operand(writer, twins, 3)
    _result(writer, twins, writer.add(op, a, b, main=True), 6)


def _unary(op: str, writer: Writer, twins: Twins) -> None:
    _result(writer, twins, _windowed(writer, op, _operand(writer, twins, 0)), 3)


def _mean(writer: Writer, twins: Twins) -> None:
    x, axes = _operand(writer, twins, 0), attribute(writer.original, "axes")
    if writer.known.opset < _FIRST_REDUCE_AXES_INPUT_OPSET:
        y = writer.like("ReduceMean", x)
    else:
        y = writer.like("ReduceMean", x, writer.constant(axes, np.int64), without=("axes",))
    _result(writer, twins, y, 3)


def _softmax(writer: Writer, twins: Twins) -> None:
    """The node names its own opset, which may differ from the model's."""
    node, x = writer.original, _operand(writer, twins, 0)
    shape, opset = writer.known.shapes[node.input[0]], writer.known.opset
    axis, last = attribute(node, "axis", -1) % len(shape), len(shape) - 1
    is_old = attribute(node, "opset", opset) < FIRST_ONE_AXIS_SOFTMAX_OPSET
    if axis == last or is_old == (opset < FIRST_ONE_AXIS_SOFTMAX_OPSET):
        y = writer.add("Softmax", x, main=True, axis=axis)
    elif is_old:
        rows = writer.reshape(x, prod(shape[:axis]), -1)
        y = writer.reshape(writer.add("Softmax", rows, main=True, axis=1), *shape)
    else:
        swap = [{axis: last, last: axis}.get(at, at) for at in range(len(shape))]
        y = writer.add("Softmax", writer.add("Transpose", x, perm=swap), main=True, axis=last)
        y = writer.add("Transpose", y, perm=swap)
    _result(writer, twins, y, 3)


def _concat(writer: Writer, twins: Twins) -> None:
    parts = [_operand(writer, twins, at) for at in range(2, len(writer.original.input), 3)]
    _result(writer, twins, writer.like("Concat", *parts), 0, typed_as=2)


def _where(writer: Writer, twins: Twins) -> None:
    sides = _operand(writer, twins, 1), _operand(writer, twins, 4)
    y = writer.add("Where", writer.original.input[0], *sides, main=True)
    _result(writer, twins, y, 7, typed_as=1)


def _product(writer: Writer, twins: Twins, op: str, scales: list[str], zeros: list[str]) -> str:
    """A convolution or a matrix product of the first two inputs."""
    a, b = writer.original.input[:2]
    a = twins.real(writer, a, Grid(scales[0], zeros[0], _ROWS))
    b = twins.real(writer, b, Grid(scales[1], zeros[1], 0 if op == "Conv" else _COLUMNS))
    return writer.like(op, a, b)


def _integer_product(op: str, writer: Writer, twins: Twins) -> None:
    zeros = [input_of(writer.original, at) for at in (2, 3)]
    twins.quantise(writer, _product(writer, twins, op, ["", ""], zeros), Grid(), np.dtype("int32"))


def _product_to_float(op: str, writer: Writer, twins: Twins) -> None:
    *operands, bias = (input_of(writer.original, at) for at in range(2, 7))
    y = _product(writer, twins, op, operands[:2], operands[2:])
    if bias:
        writer.add("Add", y, bias)


def _dynamic_matmul(writer: Writer, twins: Twins) -> None:
    y = writer.add("MatMul", writer.original.input[0], _operand(writer, twins, 1), main=True)
    if bias := input_of(writer.original, 4):
        writer.add("Add", y, bias)


RULES: dict[str, Rule] = {
    "ConvInteger": partial(_integer_product, "Conv"),
    "MatMulInteger": partial(_integer_product, "MatMul"),
    "QLinearConv": _conv,
    "QLinearMatMul": _matmul,
    "cnnc.ConvIntegerToFloat": partial(_product_to_float, "Conv"),
    "cnnc.MatMulIntegerToFloat": partial(_product_to_float, "MatMul"),
    "com.microsoft.DynamicQuantizeMatMul": _dynamic_matmul,
    "com.microsoft.MatMulIntegerToFloat": partial(_product_to_float, "MatMul"),
    "com.microsoft.QGemm": _gemm,
    "com.microsoft.QLinearAdd": partial(_binary, "Add"),
    "com.microsoft.QLinearAveragePool": partial(_unary, "AveragePool"),
    "com.microsoft.QLinearConcat": _concat,
    "com.microsoft.QLinearConv": _conv,
    "com.microsoft.QLinearGlobalAveragePool": partial(_unary, "GlobalAveragePool"),
    "com.microsoft.QLinearLeakyRelu": partial(_unary, "LeakyRelu"),
    "com.microsoft.QLinearMul": partial(_binary, "Mul"),
    "com.microsoft.QLinearReduceMean": _mean,
    "com.microsoft.QLinearSigmoid": partial(_unary, "Sigmoid"),
    "com.microsoft.QLinearSoftmax": _softmax,
    "com.microsoft.QLinearWhere": _where,
}
