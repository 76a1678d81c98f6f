"""Running ONNX nodes in ONNX Runtime, for calibration, host steps and the float reference."""

import os
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, cast

import numpy as np
import onnx
from onnx import helper

from grammars.errors import InputError

IR_VERSION = 10
_SURELY_RUNNABLE_OPSET = 22  # the newest of the oldest ONNX Runtime that cnnc installs with
_NARROW_TYPES = ("bfloat", "float8", "float6", "float4", "int4", "int2")


def subgraphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def reads(node: onnx.NodeProto) -> list[str]:
    """The tensors that a node uses, with those that its subgraphs take from outside."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        local = {value.name for value in graph.input} | {value.name for value in graph.initializer}
        local |= {sparse.values.name for sparse in graph.sparse_initializer}
        local |= {name for inner in graph.node for name in inner.output}
        used = [name for inner in graph.node for name in reads(inner)]
        names += [
            name for name in (*used, *(out.name for out in graph.output)) if name not in local
        ]
    return names


def nested_nodes(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """The nodes, and those of their subgraphs at any depth."""
    for node in nodes:
        yield node
        for graph in subgraphs(node):
            yield from nested_nodes(graph.node)


def is_narrow(dtype: np.dtype[Any]) -> bool:
    """Whether NumPy itself lacks the type, as it does bfloat16, float8 and int4."""
    return dtype.isbuiltin == 2


def _declare(name: str, value: Any) -> onnx.ValueInfoProto:
    if isinstance(value, list):
        element = helper.np_dtype_to_tensor_dtype(value[0].dtype if value else np.dtype("float32"))
        return helper.make_tensor_sequence_value_info(name, element, None)
    element = helper.np_dtype_to_tensor_dtype(value.dtype)
    return helper.make_tensor_value_info(name, element, value.shape)


def model_of(
    nodes: Sequence[onnx.NodeProto],
    given: Mapping[str, Any],
    outputs: Iterable[str],
    opsets: Iterable[onnx.OperatorSetIdProto],
) -> onnx.ModelProto:
    """A model with `given` as its inputs. Narrow types cannot be fed, so those go inside it."""
    narrow = {k: v for k, v in given.items() if not isinstance(v, list) and is_narrow(v.dtype)}
    graph = helper.make_graph(
        nodes,
        "nodes",
        [_declare(name, value) for name, value in given.items() if name not in narrow],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [onnx.numpy_helper.from_array(value, name) for name, value in narrow.items()],
    )
    return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)


def _load(model: onnx.ModelProto) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read once, as the library loads
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 4
    options.enable_cpu_mem_arena = False
    options.intra_op_num_threads = 1  # the same sums, and so the same scales, on any CPU count
    providers = ["CPUExecutionProvider"]
    return onnxruntime.InferenceSession(model.SerializeToString(), options, providers=providers)


@cache
def _runnable_opset(version: int) -> int:
    """The newest opset up to `version` that ONNX Runtime has kernels for.

    It lags ONNX by a release, and further with the operators that change most often.
    """
    if version <= _SURELY_RUNNABLE_OPSET:
        return version
    probe = [helper.make_node("QuantizeLinear", ["x", "x"], ["y"])]
    given = {"x": np.ones((), np.float32)}
    try:
        _load(model_of(probe, given, ["y"], [helper.make_opsetid("", version)]))
    except Exception:  # ONNX Runtime's exceptions have no common base
        return _runnable_opset(min(version - 1, onnx.defs.onnx_opset_version()))
    return version


def _refuse_newer_meanings(model: onnx.ModelProto) -> None:
    """In an older opset, a scatter takes a reduction that it does not know for none at all."""
    for node in nested_nodes(model.graph.node):
        if node.op_type.startswith("Scatter") and any(a.s == b"mean" for a in node.attribute):
            raise ValueError(f"it lacks the reduction of {node.op_type} node {node.name!r}")


def open_session(model: onnx.ModelProto) -> Any:
    """A session without graph optimisation. It may lower the model's opset, in place."""
    for entry in model.opset_import:
        if entry.domain in ("", "ai.onnx") and _runnable_opset(entry.version) < entry.version:
            _refuse_newer_meanings(model)
            entry.version = _runnable_opset(entry.version)
    session = _load(model)
    for port in session.get_outputs():
        if any(kind in port.type for kind in _NARROW_TYPES):  # it would return the bare bytes
            raise TypeError(f"it cannot return {port.name!r}, a {port.type}")
    return session


def reason_of(cause: Exception) -> str:
    """An engine's complaint on one line, without its status codes."""
    return " ".join(str(cause).split()).split(" : ", 3)[-1][:600] or type(cause).__name__


def _overwritten(nodes: Iterable[onnx.NodeProto]) -> list[str]:
    """ONNX Runtime updates a training batch norm's statistics in the arrays that it is fed."""
    training = (n for n in nodes if n.op_type == "BatchNormalization" and len(n.output) > 1)
    return [name for node in training for name in node.input[3:]]


def evaluate_each(
    nodes: Sequence[onnx.NodeProto],
    constants: Mapping[str, Any],
    feeds: Iterable[Mapping[str, Any]],
    outputs: Iterable[str],
    opsets: Iterable[onnx.OperatorSetIdProto],
) -> Iterator[dict[str, Any]]:
    """The `outputs` of `nodes` for each of several feeds, which all have the same shapes."""
    wanted, session = list(dict.fromkeys(outputs)), None
    for feed in feeds:
        values = ChainMap(dict(feed), cast(dict[str, Any], constants))
        computed = [name for name in wanted if name not in values]
        given = {name: values[name] for node in nodes for name in reads(node) if name in values}
        given |= {name: given[name].copy() for name in _overwritten(nodes) if name in given}
        try:
            if computed:
                session = session or open_session(model_of(nodes, given, computed, opsets))
                fed = {port.name: given[port.name] for port in session.get_inputs()}
                values.update(zip(computed, session.run(computed, fed), strict=True))
        except Exception as cause:  # ONNX Runtime's exceptions have no common base
            raise InputError(f"ONNX Runtime cannot run the model: {reason_of(cause)}") from None
        yield {name: values[name] for name in wanted}


def evaluate(
    nodes: Sequence[onnx.NodeProto],
    values: Mapping[str, Any],
    outputs: Iterable[str],
    opsets: Iterable[onnx.OperatorSetIdProto],
) -> dict[str, Any]:
    """The `outputs` of `nodes`, given the `values` that they read."""
    return next(evaluate_each(nodes, values, [{}], outputs, opsets))
