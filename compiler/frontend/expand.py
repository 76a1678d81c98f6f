"""Spelling compound operators with the plain ones that the mesh runs."""

from collections.abc import Iterator, Mapping

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from compiler.frontend.graph import Names, attribute, input_of, operator
from compiler.ir.layers import Shape
from grammars.tooling.arrays import Arrays
from grammars.tooling.onnx_tools import subgraphs

# A core holds all of a window, so a global pool over more pixels goes by rows, then by columns.
MAX_POOL_WINDOW = 4096
_GLOBAL_POOLS = {"GlobalAveragePool": "AveragePool", "GlobalMaxPool": "MaxPool"}
_REDUCTIONS = {"ReduceMean": "AveragePool", "ReduceMax": "MaxPool"}


class _Writer:
    """Collects the nodes that replace one node."""

    def __init__(self, original: NodeProto, tensors: Names, nodes: Names) -> None:
        self.original, self.tensors, self._names = original, tensors, nodes
        self.nodes: list[NodeProto] = []

    def add(self, op: str, *inputs: str, main: bool = False, **attributes: object) -> str:
        """The `main` node takes over the original's name."""
        name = self.original.name if main else self._names.fresh(f"{self.original.name}/{op}")
        output = self.tensors.fresh(f"{self.original.output[0]}/{op}")
        self.nodes.append(
            helper.make_node(op, inputs, [output], name, None, None, None, **attributes)
        )
        if main and op == "Conv":
            window = (a for a in self.original.attribute if not a.name.startswith("activation"))
            self.nodes[-1].attribute.extend(window)
        return output

    def reshape(self, tensor: str, *shape: int) -> str:
        target = self.add("Constant", value=numpy_helper.from_array(np.array(shape, np.int64)))
        return self.add("Reshape", tensor, target)

    def to_float(self, tensor: str) -> str:
        return self.add("Cast", tensor, to=TensorProto.FLOAT)

    def dequantise(self, tensor: str, scale: str, zero: str, rank: int = 0) -> str:
        """With a `rank`, the scale and zero point may differ along the first axis."""
        value = self.to_float(tensor)
        for op, operand in (("Sub", zero), ("Mul", scale)):
            if operand:
                spread = self.reshape(operand, -1, *[1] * (rank - 1)) if rank else operand
                value = self.add(op, value, self.to_float(spread))
        return value

    def finish(self) -> list[NodeProto]:
        self.nodes[-1].output[0] = self.original.output[0]
        return self.nodes


def _quantised_conv(writer: _Writer, rank: int) -> None:
    x, x_scale, x_zero, w, w_scale, w_zero, y_scale, y_zero = writer.original.input[:8]
    operands = [
        writer.add("DequantizeLinear", x, x_scale, x_zero),
        writer.dequantise(w, w_scale, w_zero, rank),
    ]
    if bias := input_of(writer.original, 8):
        operands.append(writer.dequantise(bias, writer.add("Mul", x_scale, w_scale), ""))
    writer.add("QuantizeLinear", writer.add("Conv", *operands, main=True), y_scale, y_zero)


def _quantised_matmul(writer: _Writer) -> None:
    a, a_scale, a_zero, b, b_scale, b_zero, y_scale, y_zero = writer.original.input
    operands = writer.dequantise(a, a_scale, a_zero), writer.dequantise(b, b_scale, b_zero)
    writer.add("QuantizeLinear", writer.add("MatMul", *operands, main=True), y_scale, y_zero)


def _integer_conv(writer: _Writer, rank: int) -> None:
    x, w, x_zero, w_zero = (input_of(writer.original, index) for index in range(4))
    operands = writer.dequantise(x, "", x_zero), writer.dequantise(w, "", w_zero, rank)
    writer.add("Cast", writer.add("Conv", *operands, main=True), to=TensorProto.INT32)


def _sum(writer: _Writer) -> None:
    total, *terms = writer.original.input
    for index, term in enumerate(terms, 1):
        total = writer.add("Add", total, term, main=index == len(terms))


def _fused_conv(writer: _Writer) -> None:
    """As ONNX Runtime's optimiser writes it."""
    node = writer.original
    result = writer.add("Conv", *node.input[:3], main=True)
    if residual := input_of(node, 3):
        result = writer.add("Add", result, residual)
    activation = attribute(node, "activation", "Identity")
    values = attribute(node, "activation_params", ())
    if activation == "Clip":
        bounds = (numpy_helper.from_array(np.array(value, np.float32)) for value in values)
        writer.add("Clip", result, *(writer.add("Constant", value=bound) for bound in bounds))
    else:
        writer.add(activation, result, **dict(zip(("alpha", "beta"), values, strict=False)))


def _rename(node: NodeProto, names: Mapping[str, str]) -> None:
    node.input[:] = [names.get(name, name) for name in node.input]
    for graph in subgraphs(node):
        for inner in graph.node:
            _rename(inner, names)


def _taken_branch(writer: _Writer, condition: bool) -> None:
    """The nodes of the side that an `If` always takes."""
    branch = attribute(writer.original, "then_branch" if condition else "else_branch")
    names = {tensor.name: writer.add("Constant", value=tensor) for tensor in branch.initializer}
    for node in branch.node:
        writer.add(node.op_type, *node.input)
        copy = writer.nodes[-1]
        copy.domain = node.domain
        copy.attribute.extend(node.attribute)
        _rename(copy, names)
        names |= {name: writer.tensors.fresh(name) for name in node.output if name}
        copy.output[:] = [names.get(name, name) for name in node.output]
    for inner, outer in reversed(list(zip(branch.output, writer.original.output, strict=True))):
        writer.add("Identity", names.get(inner.name, inner.name))
        writer.nodes[-1].output[0] = outer


def _global_pool_in_two(writer: _Writer, shape: Shape) -> None:
    node = writer.original
    op = (_GLOBAL_POOLS | _REDUCTIONS).get(node.op_type, node.op_type)
    by_rows = writer.add(op, node.input[0], kernel_shape=[1, shape[3]])
    pooled = writer.add(op, by_rows, main=True, kernel_shape=[shape[2], 1])
    if not attribute(node, "keepdims", 1):
        writer.add("Flatten", pooled)


def _is_large_global_pool(node: NodeProto, shape: Shape, constants: Arrays) -> bool:
    if len(shape) != 4 or shape[2] * shape[3] <= MAX_POOL_WINDOW:
        return False
    if operator(node) in _GLOBAL_POOLS.values():
        whole = tuple(attribute(node, "kernel_shape", ())) == shape[2:] and min(shape[2:]) > 1
        unpadded = not any(attribute(node, "pads", ())) and not attribute(
            node, "auto_pad", ""
        ).startswith("SAME")
        return whole and unpadded and len(node.output) == 1
    axes = constants.get(input_of(node, 1), attribute(node, "axes", ()))
    is_spatial = operator(node) in _REDUCTIONS and {axis % 4 for axis in axes} == {2, 3}
    return is_spatial or operator(node) in _GLOBAL_POOLS


def expand(
    node: NodeProto, shapes: Mapping[str, Shape], constants: Arrays, tensors: Names, nodes: Names
) -> Iterator[NodeProto]:
    """What replaces a node. Nothing, if it is plain already."""
    writer, op = _Writer(node, tensors, nodes), operator(node)
    shape = shapes.get(input_of(node, 0), ())
    if op == "QLinearConv" and shape:
        _quantised_conv(writer, len(shape))
    elif op == "ConvInteger" and shape:
        _integer_conv(writer, len(shape))
    elif op == "QLinearMatMul":
        _quantised_matmul(writer)
    elif op == "com.microsoft.FusedConv":
        _fused_conv(writer)
    elif op == "If" and node.input[0] in constants:
        _taken_branch(writer, bool(constants[node.input[0]].item()))
    elif op == "Sum" and len(node.input) > 2:
        _sum(writer)
    elif _is_large_global_pool(node, shape, constants):
        _global_pool_in_two(writer, shape)
    else:
        return
    yield from writer.finish()
