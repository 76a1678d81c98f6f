"""Running ONNX nodes in ONNX Runtime, for calibration, host steps and the float reference."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import onnx
import onnxruntime
from onnx import helper

from grammars.errors import InputError

IR_VERSION = 10


def subgraphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def reads(node: onnx.NodeProto) -> list[str]:
    """The tensors that a node uses, with those that its subgraphs take from outside."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        local = {value.name for value in graph.input} | {value.name for value in graph.initializer}
        local |= {name for inner in graph.node for name in inner.output}
        used = [name for inner in graph.node for name in reads(inner)]
        names += [
            name for name in (*used, *(out.name for out in graph.output)) if name not in local
        ]
    return names


def _declare(name: str, value: Any) -> onnx.ValueInfoProto:
    if isinstance(value, list):
        element = helper.np_dtype_to_tensor_dtype(value[0].dtype if value else np.dtype("float32"))
        return helper.make_tensor_sequence_value_info(name, element, None)
    element = helper.np_dtype_to_tensor_dtype(value.dtype)
    return helper.make_tensor_value_info(name, element, value.shape)


def _session(
    nodes: Sequence[onnx.NodeProto],
    given: Mapping[str, Any],
    outputs: Iterable[str],
    opsets: Iterable[onnx.OperatorSetIdProto],
) -> Any:
    # Types that NumPy lacks cannot be fed, so those tensors go in the model.
    narrow = {k: v for k, v in given.items() if not isinstance(v, list) and v.dtype.isbuiltin == 2}
    graph = helper.make_graph(
        nodes,
        "nodes",
        [_declare(name, value) for name, value in given.items() if name not in narrow],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [onnx.numpy_helper.from_array(value, name) for name, value in narrow.items()],
    )
    model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 4
    options.enable_cpu_mem_arena = False
    options.intra_op_num_threads = 1  # the same sums, and so the same scales, on any CPU count
    providers = ["CPUExecutionProvider"]
    return onnxruntime.InferenceSession(model.SerializeToString(), options, providers=providers)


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
        try:
            if computed:
                session = session or _session(nodes, given, computed, opsets)
                fed = {port.name: given[port.name] for port in session.get_inputs()}
                values.update(zip(computed, session.run(computed, fed), strict=True))
        except Exception as cause:  # ONNX Runtime's exceptions have no common base
            reason = " ".join(str(cause).split()).split(" : ", 3)[-1]
            raise InputError(f"ONNX Runtime cannot run the model: {reason[:600]}") from None
        yield {name: values[name] for name in wanted}


def evaluate(
    nodes: Sequence[onnx.NodeProto],
    values: Mapping[str, Any],
    outputs: Iterable[str],
    opsets: Iterable[onnx.OperatorSetIdProto],
) -> dict[str, Any]:
    """The `outputs` of `nodes`, given the `values` that they read."""
    return next(evaluate_each(nodes, values, [{}], outputs, opsets))
