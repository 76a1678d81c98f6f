"""A model's inputs: which are data and which are weights without values, and their shapes."""

import logging
from collections.abc import Collection, Mapping, Sequence

from onnx import NodeProto, ValueInfoProto

from compiler.frontend.graph import operator
from compiler.frontend.load import check_size, element_type
from compiler.ir.layers import Shape
from grammars.bundle.manifest import Port
from grammars.errors import InputError, suggest
from grammars.tooling.files import validate
from grammars.tooling.onnx_tools import is_narrow

log = logging.getLogger("cnnc")

_TAKE_WEIGHTS = ("Conv", "ConvTranspose", "Gemm", "BatchNormalization")
_MAY_TAKE_WEIGHTS = (
    "MatMul",
    "PRelu",
    "InstanceNormalization",
    "LayerNormalization",
    "LSTM",
    "GRU",
    "RNN",
)
_PASS_THROUGH = ("Identity", "Transpose", "Cast", "Reshape", "Unsqueeze", "DequantizeLinear")


def _declared(value: ValueInfoProto) -> list[int | None] | None:
    tensor = value.type.tensor_type
    if not tensor.HasField("shape"):
        return None
    return [dim.dim_value if dim.dim_value > 0 else None for dim in tensor.shape.dim]


def _only_weights(nodes: Sequence[NodeProto], takers: Sequence[str]) -> set[str]:
    """Tensors whose every use is as a parameter of one of `takers`, perhaps after reshaping."""
    weights: set[str] = set()
    data: set[str] = set()
    for node in reversed(nodes):
        passes_on = operator(node) in _PASS_THROUGH and node.output[0] in weights - data
        for index, name in enumerate(node.input):
            (weights if passes_on or (index and operator(node) in takers) else data).add(name)
    return weights - data


def weight_inputs(
    values: Sequence[ValueInfoProto], nodes: Sequence[NodeProto], fed: Collection[str]
) -> set[str]:
    """The parameters of a model that was exported without them. The `fed` inputs are not."""
    fixed = {v.name: dims for v in values if (dims := _declared(v)) is not None and all(dims)}
    fixed = {name: dims for name, dims in fixed.items() if name not in fed}
    if not fixed.keys() & _only_weights(nodes, _TAKE_WEIGHTS):
        return set()
    weights = fixed.keys() & _only_weights(nodes, _TAKE_WEIGHTS + _MAY_TAKE_WEIGHTS)
    # Such a model's other vectors are biases and scales; its first input is its data.
    vectors = {name for name, dims in fixed.items() if sum(size != 1 for size in dims) <= 1}
    return weights | (vectors - {values[0].name})


def _shape(value: ValueInfoProto, given: Shape | None) -> Shape:
    name, dims = value.name, _declared(value)
    shown = "(" + ", ".join(str(size or "?") for size in dims or ()) + ")"
    if given is not None:
        fits = dims is None or (
            len(dims) == len(given)
            and all(size in (None, new) for size, new in zip(dims[1:], given[1:], strict=True))
        )
        if not fits or min(given, default=1) < 1:
            raise InputError(
                f"input {name!r} has the shape {shown}, which {given} does not fit",
                "only the batch and the sizes shown as ? can be set, to 1 or more",
            )
        return given
    if dims is None:
        raise InputError(
            f"input {name!r} has no shape", f"give it: --input-shape {name}=1,3,224,224"
        )
    if None in dims[1:]:
        usual = (1, 3, 224, 224) if len(dims) == 4 else (1, *[64] * (len(dims) - 1))
        example = ",".join(str(size or guess) for size, guess in zip(dims, usual, strict=True))
        hint = f"fix them with --input-shape {name}={example}"
        raise InputError(f"input {name!r} has dynamic sizes: {shown}", hint)
    if dims[:1] == [None]:
        log.warning("input %r has a dynamic batch; using 1 (--input-shape sets another)", name)
    return tuple(size or 1 for size in dims)


def ports(values: Sequence[ValueInfoProto], shapes: Mapping[str, Shape]) -> tuple[Port, ...]:
    names = [value.name for value in values]
    for name in shapes:
        if name not in names:
            raise InputError(f"the model has no input {name!r}", suggest(name, names))
    result = []
    for value in values:
        if not value.type.HasField("tensor_type"):
            raise InputError(f"input {value.name!r} is not a tensor")
        dtype = element_type(value.type.tensor_type.elem_type, f"input {value.name!r}")
        if is_narrow(dtype) and dtype.name != "bfloat16":
            message = f"input {value.name!r} has the element type {dtype.name}, which cannot be fed"
            raise InputError(message, "give the model an input of a wider type")
        shape = _shape(value, shapes.get(value.name))
        check_size(value.name, shape)
        type_name = "float32" if "float" in dtype.name else dtype.name
        port = {"name": value.name, "shape": shape, "dtype": type_name}
        result.append(validate(Port, port, f"input {value.name!r}"))
    return tuple(result)
