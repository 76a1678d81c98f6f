"""From a model as its exporter wrote it to a `Graph`."""

import heapq
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper, inliner, numpy_helper, version_converter

from compiler.frontend.derived import with_derivations
from compiler.frontend.graph import PRODUCER, Graph, Names
from compiler.frontend.inputs import ports, weight_inputs
from compiler.frontend.load import missing_shape, read_sparse, read_tensor
from compiler.frontend.propagate import Propagator, placeholder
from compiler.frontend.scalars import Scalar, fixed_inputs, report_unfixed
from compiler.frontend.source import self_contained
from compiler.frontend.transposes import cancel_transposes
from compiler.ir.layers import Shape
from grammars.errors import InputError
from grammars.tooling.arrays import Array, distinct
from grammars.tooling.onnx_tools import reads, subgraphs

OLDEST_RUNNABLE_OPSET = 7
UPGRADED_OPSET = 9
_OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.DOUBLE, TensorProto.BFLOAT16)


def _opsets(model: onnx.ModelProto) -> tuple[onnx.OperatorSetIdProto, ...]:
    versions = {"": OLDEST_RUNNABLE_OPSET}
    for entry in model.opset_import:
        versions["" if entry.domain == "ai.onnx" else entry.domain] = entry.version
    if versions[""] > onnx.defs.onnx_opset_version():
        message = f"the model uses opset {versions['']}, newer than this onnx package knows"
        raise InputError(message, "upgrade onnx and onnxruntime, or export with an older opset")
    versions[""] = max(versions[""], OLDEST_RUNNABLE_OPSET)
    return tuple(helper.make_opsetid(domain, version) for domain, version in versions.items())


def _modernise(model: onnx.ModelProto) -> onnx.ModelProto:
    """The model with its local functions inlined, in an opset that ONNX Runtime runs."""
    version = next((e.version for e in model.opset_import if e.domain in ("", "ai.onnx")), None)
    try:
        if model.functions:
            model = inliner.inline_local_functions(model, convert_version=True)
        if version is not None and version < OLDEST_RUNNABLE_OPSET:
            model = version_converter.convert_version(model, UPGRADED_OPSET)
    except Exception as cause:  # ONNX's C++ raises many types
        raise InputError(f"cannot bring the model up to date: {str(cause)[:400]}") from None
    return model


def _to_float32(node: NodeProto, path: Path | None) -> None:
    """Retype a node in place, and load the tensors inside it."""
    tensors = []
    for field in node.attribute:
        if field.name in ("to", "dtype", "output_dtype") and field.i in _OTHER_FLOATS:
            field.i = TensorProto.FLOAT
        tensors += [field.t] if field.HasField("t") else []
    for graph in subgraphs(node):
        tensors += graph.initializer
        for value in (*graph.input, *graph.output, *graph.value_info):
            if value.type.tensor_type.elem_type in _OTHER_FLOATS:
                value.type.tensor_type.elem_type = TensorProto.FLOAT
        for inner in graph.node:
            _to_float32(inner, path)
    for tensor in tensors:
        if (array := read_tensor(tensor, path)) is None:
            raise InputError(f"node {node.name!r} holds a tensor whose data is missing")
        tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))


def _clean_nodes(
    originals: Sequence[NodeProto], path: Path | None, is_normal: bool
) -> list[NodeProto]:
    """Copies in float32, each with a name of its own. A normal form keeps the names it has."""
    nodes, names = [], Names(node.name for node in originals if is_normal)
    for index, original in enumerate(originals):
        texts: list[object] = [original.name, original.op_type, *original.input, *original.output]
        if not all(isinstance(text, str) for text in texts) or not any(original.output[:1]):
            raise InputError(f"node {index} is damaged: a name is not UTF-8, or it has no output")
        node = NodeProto()
        node.CopyFrom(original)
        if not (is_normal and node.name):
            node.name = names.fresh(node.name or f"{node.op_type}_{index}")
        node.domain = "" if node.domain == "ai.onnx" else node.domain
        _to_float32(node, path)
        nodes.append(node)
    return nodes


def _sort(nodes: Sequence[NodeProto], given: Collection[str]) -> list[NodeProto]:
    """Producers before consumers, and otherwise in the file's order."""
    waiters: dict[str, list[int]] = {}
    for node in nodes:
        for name in filter(None, node.output):
            if name in waiters or name in given:
                raise InputError(f"tensor {name!r} is defined twice, last by node {node.name!r}")
            waiters[name] = []
    needs = [{name for name in reads(node) if name not in given} for node in nodes]
    for index, names in enumerate(needs):
        for name in sorted(names):
            if name not in waiters:
                raise InputError(
                    f"node {nodes[index].name!r} reads {name!r}, which nothing defines"
                )
            waiters[name].append(index)
    ready, order = [index for index, names in enumerate(needs) if not names], []
    while ready:
        order.append(nodes[heapq.heappop(ready)])
        for name in filter(None, order[-1].output):
            for index in waiters[name]:
                needs[index].remove(name)
                if not needs[index]:
                    heapq.heappush(ready, index)
    if stuck := [node.name for node, names in zip(nodes, needs, strict=True) if names]:
        raise InputError(f"the graph has a cycle, which node {stuck[0]!r} is in or depends on")
    return order


def _prune(graph: Graph) -> Graph:
    used, nodes = set(graph.outputs), []
    for node in reversed(graph.nodes):
        if used.intersection(node.output):
            nodes.append(node)
            used.update(reads(node))
    constants = {name: value for name, value in graph.constants.items() if name in used}
    placeholders = graph.placeholders & used
    missing = graph.missing if placeholders else ()
    kept = tuple(reversed(nodes))
    return replace(
        graph, nodes=kept, constants=constants, placeholders=placeholders, missing=missing
    )


def _read_constants(
    graph: onnx.GraphProto, path: Path | None
) -> tuple[dict[str, Array], list[str]]:
    """Initialisers and `Constant` nodes by name, and the names of those that lack data."""
    tensors = {tensor.name: tensor for tensor in graph.initializer}
    tensors |= {node.output[0]: node.attribute[0].t for node in graph.node if _is_literal(node)}
    constants, missing = {}, []
    for name, tensor in tensors.items():
        if (value := read_tensor(tensor, path)) is None:
            if tensor.data_type in (TensorProto.UNDEFINED, TensorProto.INT64):
                raise missing_shape(name)
            value = placeholder(tensor.dims, helper.tensor_dtype_to_np_dtype(tensor.data_type))
            missing.append(name)
        constants[name] = value
    for sparse in graph.sparse_initializer:
        constants[sparse.values.name] = read_sparse(sparse, sparse.values.name, path)
    return constants, missing


def _is_literal(node: NodeProto) -> bool:
    holds_tensor = [field.name for field in node.attribute] == ["value"]
    return node.op_type == "Constant" and holds_tensor and len(node.output) == 1


def _is_normal(model: onnx.ModelProto, data_inputs: Collection[str]) -> bool:
    """Whether `Graph.to_onnx` wrote the model. In the oldest bundles it names no producer."""
    unsigned = bool(data_inputs) and not model.producer_name and model.graph.name == "model"
    return unsigned or model.producer_name == PRODUCER


def normalise(
    model: onnx.ModelProto,
    path: Path | None,
    input_shapes: Mapping[str, Shape],
    data_inputs: Collection[str] = (),
    input_values: Mapping[str, Scalar] | None = None,
) -> Graph:
    """`path` locates external data. `data_inputs`, if given, are all the inputs but the weights."""
    given, is_normal = model, _is_normal(model, data_inputs)
    fixed = fixed_inputs(model.graph, input_values or {}, input_shapes)
    model = _modernise(model)
    constants, missing = _read_constants(model.graph, path)
    constants |= fixed
    missing = [name for name in missing if name not in fixed]
    values = [value for value in model.graph.input if value.name not in constants]
    names = {value.name for value in values}
    nodes = _clean_nodes([n for n in model.graph.node if not _is_literal(n)], path, is_normal)
    nodes = _sort(nodes, names | constants.keys())
    weights = (
        names - set(data_inputs) if data_inputs else weight_inputs(values, nodes, input_shapes)
    )
    for port in ports([value for value in values if value.name in weights], {}):
        constants[port.name] = placeholder(port.shape, np.dtype(port.dtype))
        missing.append(port.name)
    inputs = ports([value for value in values if value.name not in weights], input_shapes)
    outputs = tuple(dict.fromkeys(value.name for value in model.graph.output))
    defined = names | constants.keys() | {name for node in nodes for name in node.output}
    if undefined := [name for name in outputs if name not in defined]:
        raise InputError(f"nothing defines the output {undefined[0]!r}")
    opsets = _opsets(model)
    known = Propagator(inputs, constants, missing, opsets)
    known.walk(nodes)
    graph = Graph(
        nodes=tuple(known.nodes),
        inputs=inputs,
        outputs=outputs,
        constants=known.constants,
        shapes={n: shape for n, shape in known.shapes.items() if known.dtypes[n] == np.float32},
        opsets=opsets,
        missing=tuple(missing),
        placeholders=frozenset(known.placeholders),
        source=partial(self_contained, given, path, inputs, fixed),
        derivations=tuple(known.derivations),
    )
    graph = with_derivations(_prune(cancel_transposes(graph)), graph)
    if not is_normal:
        report_unfixed(graph, known.shapes.keys())
    for name, value in graph.constants.items():
        is_filler = all(reader.op_type == "Where" for reader in graph.consumers[name])
        if value.dtype == np.float32 and not is_filler and np.isnan(distinct(value)).any():
            raise InputError(f"the weights {name!r} hold NaN")
    return graph
