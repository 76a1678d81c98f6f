"""The user's model as they gave it, in one piece that can be run without their folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import onnx
from onnx import TensorProto, numpy_helper

from compiler.frontend.load import MAX_MODEL_BYTES, with_data
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Arrays
from grammars.tooling.onnx_tools import nested_nodes, subgraphs

_FIRST_IR_WITH_PLAIN_INITIALISERS = 4  # before it, each initialiser is an input too


def _graphs(model: onnx.ModelProto) -> list[onnx.GraphProto]:
    return [model.graph, *(graph for node in _nodes(model) for graph in subgraphs(node))]


def _nodes(model: onnx.ModelProto) -> Iterator[onnx.NodeProto]:
    yield from nested_nodes(model.graph.node)
    for function in model.functions:
        yield from nested_nodes(function.node)


def _tensors(model: onnx.ModelProto) -> Iterator[TensorProto]:
    fields = [field for node in _nodes(model) for field in node.attribute]
    sparse = [field.sparse_tensor for field in fields if field.HasField("sparse_tensor")]
    for graph in _graphs(model):
        yield from graph.initializer
        sparse += graph.sparse_initializer
    yield from (field.t for field in fields if field.HasField("t"))
    yield from (part for tensor in sparse for part in (tensor.values, tensor.indices))


def _inline(model: onnx.ModelProto, path: Path | None) -> None:
    """Data that is absent stays so, and the reference to its file goes."""
    size = model.ByteSize()
    for tensor in _tensors(model):
        if tensor.data_location == TensorProto.EXTERNAL:
            bare = TensorProto(name=tensor.name, dims=tensor.dims, data_type=tensor.data_type)
            tensor.CopyFrom(with_data(tensor, path) or bare)
            if (size := size + tensor.ByteSize()) > MAX_MODEL_BYTES:
                raise InputError("the model, with its external data, is past the limit of 2 GB")


def _fix(model: onnx.ModelProto, fixed: Arrays) -> None:
    graph = model.graph
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name in fixed:
            del graph.initializer[index]
    graph.initializer.extend(numpy_helper.from_array(value, name) for name, value in fixed.items())
    if model.ir_version >= _FIRST_IR_WITH_PLAIN_INITIALISERS:
        for index in reversed(range(len(graph.input))):
            if graph.input[index].name in fixed:
                del graph.input[index]


def _relax_batch(model: onnx.ModelProto, inputs: Sequence[Port]) -> None:
    """Another batch than the file's makes every shape that the file records untrue."""
    batches = {port.name: port.shape[0] for port in inputs if port.shape}
    changed = [
        dim
        for value in model.graph.input
        for dim in value.type.tensor_type.shape.dim[:1]
        if dim.dim_value > 0 and dim.dim_value != batches.get(value.name, dim.dim_value)
    ]
    for dim in changed:
        dim.Clear()
    for graph in _graphs(model) if changed else ():
        graph.ClearField("value_info")
        for value in graph.output:
            for dim in value.type.tensor_type.shape.dim:
                dim.Clear()


def self_contained(
    given: onnx.ModelProto, path: Path | None, inputs: Sequence[Port], fixed: Arrays
) -> bytes:
    """The model with its external data inside, and the `fixed` inputs as initialisers."""
    model = onnx.ModelProto()
    model.CopyFrom(given)
    _inline(model, path)
    _fix(model, fixed)
    _relax_batch(model, inputs)
    return model.SerializeToString(deterministic=True)
