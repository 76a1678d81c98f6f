"""ONNX Runtime's fused float operators, which its optimiser leaves in files, in plain ONNX."""

from collections.abc import Callable, Sequence
from math import pi, sqrt

from compiler.frontend.graph import attribute, input_of
from compiler.frontend.writer import Writer

_FIRST_GELU_OPSET = 20
_GEMM_PARAMETERS = ("activation_alpha", "activation_beta", "activation_gamma")


def _plus(writer: Writer, tensor: str, index: int) -> str:
    """With the original's optional input added."""
    term = input_of(writer.original, index)
    return writer.add("Add", tensor, term) if term else tensor


def _conv(writer: Writer) -> None:
    node = writer.original
    result = writer.like("Conv", *node.input[:3], without=("activation", "activation_params"))
    result = _plus(writer, result, 3)
    activation, values = attribute(node, "activation"), attribute(node, "activation_params", ())
    if activation == "Clip":
        writer.clip(result, *values)
    elif activation:
        writer.add(activation, result, **dict(zip(("alpha", "beta"), values, strict=False)))


def _gemm(writer: Writer) -> None:
    node = writer.original
    result = writer.like("Gemm", *node.input, without=("activation", *_GEMM_PARAMETERS))
    values = {name.removeprefix("activation_"): attribute(node, name) for name in _GEMM_PARAMETERS}
    if activation := attribute(node, "activation"):
        writer.add(activation, result, **values)


def _operand_order(writer: Writer, side: str, rank: int) -> Sequence[int]:
    """`transBatch` moves the first axis behind the other batch axes; `trans` swaps the last two."""
    order = list(range(rank))
    if attribute(writer.original, f"transBatch{side}") and rank > 2:
        order = [*order[1:-1], 0, order[-1]]
    if attribute(writer.original, f"trans{side}"):
        order[-2:] = reversed(order[-2:])
    return order


def _matmul(writer: Writer) -> None:
    node, shapes, operands = writer.original, writer.known.shapes, []
    if not all(name in shapes for name in node.input):
        return
    for side, name in zip("AB", node.input, strict=True):
        order = _operand_order(writer, side, len(shapes[name]))
        operands.append(
            name if order == sorted(order) else writer.add("Transpose", name, perm=order)
        )
    writer.scaled(writer.add("MatMul", *operands, main=True), attribute(node, "alpha", 1.0))


def _gated_by_half(writer: Writer, x: str, curve: str) -> None:
    """x * (curve + 1) / 2, in the order in which exporters write it."""
    gated = writer.add("Mul", x, writer.add("Add", curve, writer.constant(1)), main=True)
    writer.scaled(gated, 0.5)


def _gelu(writer: Writer) -> None:
    x = _plus(writer, writer.original.input[0], 1)
    if writer.known.opset >= _FIRST_GELU_OPSET:
        writer.add("Gelu", x, main=True)
    else:
        _gated_by_half(writer, x, writer.add("Erf", writer.add("Div", x, writer.constant(sqrt(2)))))


def _fast_gelu(writer: Writer) -> None:
    x = _plus(writer, writer.original.input[0], 1)
    if writer.known.opset >= _FIRST_GELU_OPSET:
        writer.add("Gelu", x, main=True, approximate="tanh")
    else:
        cube = writer.add("Mul", x, writer.add("Mul", x, x))
        inner = writer.scaled(writer.add("Add", x, writer.scaled(cube, 0.044715)), sqrt(2 / pi))
        _gated_by_half(writer, x, writer.add("Tanh", inner))


def _quick_gelu(writer: Writer) -> None:
    x = writer.original.input[0]
    gate = writer.add("Sigmoid", writer.scaled(x, attribute(writer.original, "alpha", 1.702)))
    writer.add("Mul", x, gate, main=True)


def _skip_layer_norm(writer: Writer) -> None:
    """The outputs are the result, its mean, its inverse deviation and the sum before the norm."""
    node = writer.original
    total = _plus(writer, _plus(writer, node.input[0], 4), 1)
    if len(node.output) > 3:
        writer.give(total, 3)
        total = node.output[3]
    epsilon = attribute(node, "epsilon", 1e-12)
    writer.add("LayerNormalization", total, *node.input[2:4], main=True, axis=-1, epsilon=epsilon)
    writer.nodes[-1].output[:] = node.output[:3]


FUSED: dict[str, Callable[[Writer], None]] = {
    "com.microsoft.BiasGelu": _gelu,
    "com.microsoft.FastGelu": _fast_gelu,
    "com.microsoft.FusedConv": _conv,
    "com.microsoft.FusedGemm": _gemm,
    "com.microsoft.FusedMatMul": _matmul,
    "com.microsoft.Gelu": _gelu,
    "com.microsoft.QuickGelu": _quick_gelu,
    "com.microsoft.SkipLayerNormalization": _skip_layer_norm,
    "com.microsoft.TransposeMatMul": _matmul,
}
