"""From a model as its exporter wrote it to a `Graph`."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper, inliner

from compiler.frontend.derived import with_derivations
from compiler.frontend.graph import PRODUCER, RANGES_KEY, Graph
from compiler.frontend.inputs import ports, weight_inputs
from compiler.frontend.load import missing_shape, read_sparse, read_tensor
from compiler.frontend.old_opsets import OLDEST_OPSET, OLDEST_RUNNABLE_OPSET
from compiler.frontend.propagate import Propagator, placeholder
from compiler.frontend.quantised.dynamic import join_dynamic
from compiler.frontend.scalars import Scalar, fixed_inputs, report_unfixed
from compiler.frontend.source import self_contained
from compiler.frontend.tidy import sort_nodes, tidy_nodes
from compiler.frontend.writer import Known
from compiler.ir.layers import Shape
from grammars.errors import InputError
from grammars.tooling.arrays import Array, distinct
from grammars.tooling.onnx_tools import is_narrow, nested_nodes, reads

_OPSET_IF_UNSTATED = 13  # for a model made only of other domains' operators


def _opset(model: onnx.ModelProto) -> int:
    """The version of ONNX's own operators. Files from before opsets were recorded use the first."""
    versions = [entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")]
    version = max(versions, default=_OPSET_IF_UNSTATED if model.opset_import else 1)
    if version < OLDEST_OPSET:
        message = f"the model uses opset {version}, and cnnc reads opset {OLDEST_OPSET} and later"
        raise InputError(message, "export it again with a newer opset")
    if version > onnx.defs.onnx_opset_version():
        message = f"the model uses opset {version}, newer than this onnx package knows"
        raise InputError(message, "upgrade onnx and onnxruntime, or export with an older opset")
    return version


def _opsets(
    model: onnx.ModelProto, nodes: Sequence[NodeProto]
) -> tuple[onnx.OperatorSetIdProto, ...]:
    """Only those in use: ONNX Runtime refuses a version that it does not know, used or not."""
    stated = {entry.domain: entry.version for entry in model.opset_import}
    versions = {node.domain: stated.get(node.domain, 1) for node in nested_nodes(nodes)}
    versions[""] = max(_opset(model), OLDEST_RUNNABLE_OPSET)
    return tuple(helper.make_opsetid(*entry) for entry in sorted(versions.items()))


def _inline_functions(model: onnx.ModelProto) -> onnx.ModelProto:
    try:
        return inliner.inline_local_functions(model, True) if model.functions else model
    except Exception as cause:  # ONNX's C++ raises many types
        raise InputError(f"cannot inline the model's functions: {str(cause)[:400]}") from None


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
    ranges = {name: largest for name, largest in graph.ranges.items() if name in used}
    return replace(
        graph,
        nodes=kept,
        constants=constants,
        placeholders=placeholders,
        missing=missing,
        ranges=ranges,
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
            if tensor.data_type == TensorProto.INT64:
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


def _with_stored_ranges(graph: Graph, model: onnx.ModelProto) -> Graph:
    for entry in model.metadata_props:
        if entry.key == RANGES_KEY:
            try:
                ranges = {name: float(value) for name, value in json.loads(entry.value).items()}
            except (ValueError, TypeError, AttributeError):
                raise InputError(f"the model's metadata {RANGES_KEY!r} is damaged") from None
            return replace(graph, quantised=True, ranges=ranges)
    return graph


def _check(graph: Graph, known: Known) -> None:
    for name in graph.outputs:
        if name in known.dtypes and is_narrow(dtype := known.dtypes[name]):
            message = f"output {name!r} has the element type {dtype.name}, which cnnc cannot return"
            raise InputError(message, "end the model with a Cast or a DequantizeLinear")
    for name, value in graph.constants.items():
        is_filler = all(reader.op_type == "Where" for reader in graph.consumers[name])
        if value.dtype == np.float32 and not is_filler and np.isnan(distinct(value)).any():
            raise InputError(f"the weights {name!r} hold NaN")


def _outputs(graph: onnx.GraphProto, defined: Collection[str]) -> tuple[str, ...]:
    outputs = tuple(dict.fromkeys(value.name for value in graph.output))
    if undefined := [name for name in outputs if name not in defined]:
        raise InputError(f"nothing defines the output {undefined[0]!r}")
    return outputs


def normalise(
    model: onnx.ModelProto,
    path: Path | None,
    input_shapes: Mapping[str, Shape],
    data_inputs: Collection[str] = (),
    input_values: Mapping[str, Scalar] | None = None,
) -> Graph:
    """`path` locates external data. `data_inputs`, if given, are all the inputs but the weights."""
    given, is_normal, opset = model, model.producer_name == PRODUCER, _opset(model)
    fixed = fixed_inputs(model.graph, input_values or {}, input_shapes)
    model = _inline_functions(model)
    constants, missing = _read_constants(model.graph, path)
    constants, missing = constants | fixed, [name for name in missing if name not in fixed]
    values = [value for value in model.graph.input if value.name not in constants]
    names = {value.name for value in values}
    nodes = tidy_nodes([n for n in model.graph.node if not _is_literal(n)], path, opset, is_normal)
    nodes = sort_nodes(nodes, names | constants.keys())
    shapes = {name: shape for name, shape in input_shapes.items() if name not in fixed}
    weights = names - set(data_inputs) if data_inputs else weight_inputs(values, nodes, shapes)
    for port in ports([value for value in values if value.name in weights], {}):
        constants[port.name] = placeholder(port.shape, np.dtype(port.dtype))
        missing.append(port.name)
    inputs = ports([value for value in values if value.name not in weights], shapes)
    outputs = _outputs(model.graph, {*names, *constants, *(n for x in nodes for n in x.output)})

    opsets = _opsets(model, nodes)
    nodes = nodes if is_normal else join_dynamic(nodes, outputs)
    walk = Propagator(nodes, inputs, constants, missing, opsets, is_normal)
    graph = replace(walk.graph(outputs), source=partial(self_contained, given, path, inputs, fixed))
    graph = _with_stored_ranges(graph, given) if is_normal else graph
    graph = with_derivations(_prune(graph), graph)
    if not is_normal:
        report_unfixed(graph, walk.known.shapes.keys())
    _check(graph, walk.known)
    return graph
