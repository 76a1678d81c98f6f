"""Running the user's own file in float. Nothing here comes from the compiler.

ONNX Runtime gets the whole file first. If it cannot run that, it gets one node at a time, and
`onnx.reference` takes only the nodes that it refuses: that evaluator is slow, and less exact.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper, numpy_helper

from cnnc.verification.specified import Rule, by_specification, in_place_of_reference
from grammars.tooling.arrays import Array, Arrays
from grammars.tooling.onnx_tools import (
    model_of,
    nested_nodes,
    open_session,
    reads,
    reason_of,
    subgraphs,
)

RUNTIME, REFERENCE = "ONNX Runtime", "onnx.reference"


@dataclass(frozen=True)
class FloatRun:
    values: dict[str, Array]
    engine: str | None  # None if nothing could run the file
    problem: str = ""  # and then, why


class _CannotRun(Exception):
    """The message is the reason."""


def _literal(node: NodeProto) -> TensorProto | onnx.SparseTensorProto | None:
    for field in node.attribute if node.op_type == "Constant" else ():
        if field.name in ("value", "sparse_value"):
            return field.t if field.name == "value" else field.sparse_tensor
    return None


def _stored(graph: onnx.GraphProto) -> dict[str, TensorProto | onnx.SparseTensorProto]:
    literals = {node.output[0]: tensor for node in graph.node if (tensor := _literal(node))}
    sparse = {tensor.values.name: tensor for tensor in graph.sparse_initializer}
    return {**{tensor.name: tensor for tensor in graph.initializer}, **sparse, **literals}


def _refuse_other_files(model: onnx.ModelProto) -> None:
    """Either engine would go and read whatever path the model names."""
    bodies = [*model.graph.node, *(node for function in model.functions for node in function.node)]
    nodes = list(nested_nodes(bodies))
    inner = [graph for node in nodes for graph in subgraphs(node)]
    tensors = [tensor for graph in inner for tensor in _stored(graph).values()]
    tensors += [f.t for node in nodes for f in node.attribute if node.op_type != "Constant"]
    tensors += [t for f in model.functions for node in f.node if (t := _literal(node))]
    for tensor in tensors:
        for part in (
            [tensor] if isinstance(tensor, TensorProto) else [tensor.values, tensor.indices]
        ):
            _check_inside(part, part.name)


def _check_inside(tensor: TensorProto, name: str) -> None:
    if tensor.data_location == TensorProto.EXTERNAL:
        raise _CannotRun(f"the data of {name!r} is not in the file")


def _decode(tensor: TensorProto | onnx.SparseTensorProto, name: str) -> Array:
    if isinstance(tensor, TensorProto):
        _check_inside(tensor, name)
        try:
            return numpy_helper.to_array(tensor)
        except ValueError:
            raise _CannotRun(f"the data of {name!r} is not in the file") from None
    values = _decode(tensor.values, name)
    dense = np.zeros(tuple(tensor.dims), values.dtype)
    if values.size:
        where = _decode(tensor.indices, name)
        dense[np.unravel_index(where, dense.shape) if where.ndim == 1 else tuple(where.T)] = values
    return dense


def _needed(graph: onnx.GraphProto, wanted: Iterable[str], given: Iterable[str]) -> list[NodeProto]:
    """The nodes that lead to the wanted tensors, producers first."""
    producers = {name: node for node in graph.node for name in node.output if name}
    order: list[NodeProto] = []
    done, opened, stack = set(given), set[str](), list(wanted)
    while stack:
        name = stack.pop()
        if name in done or name not in producers:
            continue
        if name in opened:
            order.append(producers[name])
            done.update(producers[name].output)
        else:
            opened.add(name)
            stack += [name, *reads(producers[name])]
    return order


def _starting_values(graph: onnx.GraphProto, feed: Arrays, used: set[str]) -> dict[str, Any]:
    """The feed in the file's own types, and the file's constants."""
    stored = {name: tensor for name, tensor in _stored(graph).items() if name in used}
    types = {value.name: value.type.tensor_type.elem_type for value in graph.input}
    types |= {name: t.data_type for name, t in stored.items() if isinstance(t, TensorProto)}
    values = {
        name: np.asarray(feed[name]).astype(helper.tensor_dtype_to_np_dtype(code), copy=False)
        for name, code in types.items()
        if name in feed
    }
    values |= {name: _decode(t, name) for name, t in stored.items() if name not in values}
    if absent := sorted(used.intersection(types) - values.keys()):
        raise _CannotRun(f"there is no value for its input {absent[0]!r}")
    return values


def _part(
    model: onnx.ModelProto, nodes: Sequence[NodeProto], values: Arrays, outputs: Sequence[str]
) -> tuple[onnx.ModelProto, dict[str, Any]]:
    """Some of the file's nodes as a model, with its feed."""
    given = {name: values[name] for node in nodes for name in reads(node) if name in values}
    domains = {"", *(node.domain for node in nested_nodes(nodes))}
    versions = {_domain(entry.domain): entry.version for entry in model.opset_import}
    opsets = [
        helper.make_opsetid(d, v) for d, v in versions.items() if d in domains or model.functions
    ]
    part = model_of(nodes, given, outputs, opsets)
    part.functions.extend(model.functions)
    for node in nested_nodes(part.graph.node):
        node.domain = _domain(node.domain)
        node.ClearField("name")  # ONNX Runtime refuses two of one name
    return part, {port.name: given[port.name] for port in part.graph.input}


def _domain(name: str) -> str:
    return "" if name == "ai.onnx" else name


def _in_runtime(
    model: onnx.ModelProto, nodes: Sequence[NodeProto], values: Arrays, outputs: Sequence[str]
) -> dict[str, Any]:
    part, feed = _part(model, nodes, values, outputs)
    return dict(zip(outputs, open_session(part).run(outputs, feed), strict=True))


def _by_rule(rule: Rule, node: NodeProto, values: Arrays) -> dict[str, Any]:
    results = rule(node, [values.get(name) for name in node.input])
    return {name: value for name, value in zip(node.output, results, strict=False) if name}


def _in_reference(model: onnx.ModelProto, node: NodeProto, values: Arrays) -> dict[str, Any]:
    from onnx.reference import ReferenceEvaluator

    if rule := in_place_of_reference(node):
        return _by_rule(rule, node, values)
    outputs = list(filter(None, node.output))
    part, feed = _part(model, [node], values, outputs)
    with np.errstate(all="ignore"):
        results = ReferenceEvaluator(part).run(outputs, feed)
    return dict(zip(outputs, results, strict=True))


def _run_node(model: onnx.ModelProto, node: NodeProto, values: dict[str, Any]) -> str:
    """Adds the node's results to `values`, and returns the engine that gave them."""
    if rule := by_specification(node, _opset(model)):
        values |= _by_rule(rule, node, values)
        return REFERENCE
    try:
        values |= _in_runtime(model, [node], values, list(filter(None, node.output)))
    except Exception as refusal:  # neither engine's exceptions have a common base
        try:
            values |= _in_reference(model, node, values)
        except Exception as cause:
            raise _CannotRun(
                f"node {node.name or node.output[0]!r} ({node.op_type}) runs neither in "
                f"{RUNTIME} ({reason_of(refusal)[:200]}) nor in {REFERENCE} "
                f"({reason_of(cause)[:200]})"
            ) from None
        return REFERENCE
    return RUNTIME


def _opset(model: onnx.ModelProto) -> int:
    return next((entry.version for entry in model.opset_import if not _domain(entry.domain)), 1)


def _run(model: onnx.ModelProto, feed: Arrays, wanted: list[str]) -> tuple[Mapping[str, Any], str]:
    _refuse_other_files(model)
    nodes = _needed(model.graph, wanted, _stored(model.graph))
    used = {*wanted, *(name for node in nodes for name in reads(node))}
    values = _starting_values(model.graph, feed, used)
    computed = [name for name in wanted if name not in values]
    if computed and not any(by_specification(node, _opset(model)) for node in nodes):
        try:
            return values | _in_runtime(model, nodes, values, computed), RUNTIME
        except Exception:  # the run node by node finds the cause, or gets past it
            pass
    engines = {_run_node(model, node, values) for node in nodes}
    return values, REFERENCE if REFERENCE in engines else RUNTIME


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and "float" in value.dtype.name:
        with np.errstate(over="ignore"):
            return np.asarray(value).astype(np.float32, copy=False)
    return value


def run_source(model: onnx.ModelProto, feed: Arrays, wanted: Iterable[str]) -> FloatRun:
    """Those `wanted` tensors that the file has. `feed` may also hold weights that it lacks."""
    graph = model.graph
    defined = {name for node in graph.node for name in node.output}
    defined |= {value.name for value in graph.input} | _stored(graph).keys()
    names = [name for name in dict.fromkeys(wanted) if name and name in defined]
    try:
        values, engine = _run(model, feed, names)
        return FloatRun({name: _plain(values[name]) for name in names}, engine)
    except Exception as cause:  # whatever is wrong with the file, it is only left unchecked
        return FloatRun({}, None, str(cause) if isinstance(cause, _CannotRun) else reason_of(cause))
