"""Running ONNX nodes in ONNX Runtime, for calibration, host steps and the float reference."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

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
        local = {value.name for value in (*graph.input, *graph.initializer)}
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


def evaluate(
    nodes: Sequence[onnx.NodeProto],
    values: Mapping[str, Any],
    outputs: Iterable[str],
    opsets: Iterable[onnx.OperatorSetIdProto],
) -> dict[str, Any]:
    """The `outputs` of `nodes`, given the `values` that they read."""
    wanted = list(dict.fromkeys(outputs))
    computed = [name for name in wanted if name not in values]
    if not computed:
        return {name: values[name] for name in wanted}
    given = {name: values[name] for node in nodes for name in reads(node) if name in values}
    # NumPy has no narrow types of its own, so those tensors go in the model and not in the feed.
    narrow = {k: v for k, v in given.items() if not isinstance(v, list) and v.dtype.isbuiltin == 2}
    feed = {name: value for name, value in given.items() if name not in narrow}
    graph = helper.make_graph(
        nodes,
        "nodes",
        [_declare(name, value) for name, value in feed.items()],
        [helper.make_empty_tensor_value_info(name) for name in computed],
        [onnx.numpy_helper.from_array(value, name) for name, value in narrow.items()],
    )
    model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 4
    options.enable_cpu_mem_arena = False
    options.intra_op_num_threads = 1  # the same sums, and so the same scales, on every machine
    try:
        session = onnxruntime.InferenceSession(
            model.SerializeToString(), options, providers=["CPUExecutionProvider"]
        )
        results = dict(zip(computed, session.run(computed, feed), strict=True))
    except Exception as cause:  # ONNX Runtime's exceptions have no common base
        reason = " ".join(str(cause).split()).split(" : ", 3)[-1]
        raise InputError(f"ONNX Runtime cannot run the model: {reason[:600]}") from None
    return {name: values[name] if name in values else results[name] for name in wanted}
