"""The file's nodes in one form: in float32, named, sorted, with their tensors dense and loaded."""

import heapq
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from onnx import NodeProto, TensorProto, helper, numpy_helper

from compiler.frontend.graph import Names, attribute, operator, tensor_names
from compiler.frontend.load import read_sparse, read_tensor
from compiler.frontend.old_opsets import OLDEST_RUNNABLE_OPSET, upgrade
from grammars.errors import InputError
from grammars.tooling.onnx_tools import nested_nodes, reads, subgraphs

_OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.DOUBLE, TensorProto.BFLOAT16)
_FIRST_TRAINING_MODE_OPSET = 14


def _load_tensors(node: NodeProto, path: Path | None) -> None:
    tensors = [field.t for field in node.attribute if field.HasField("t")]
    for field in node.attribute:
        if field.name == "sparse_value":
            dense = read_sparse(field.sparse_tensor, node.output[0], path)
            field.CopyFrom(helper.make_attribute("value", numpy_helper.from_array(dense)))
    for graph in subgraphs(node):
        tensors += graph.initializer
        for sparse in graph.sparse_initializer:
            dense = read_sparse(sparse, sparse.values.name, path)
            graph.initializer.append(numpy_helper.from_array(dense, sparse.values.name))
        graph.ClearField("sparse_initializer")
    for tensor in tensors:
        if (array := read_tensor(tensor, path)) is None:
            raise InputError(f"node {node.name!r} holds a tensor whose data is missing")
        tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))


def _to_float32(node: NodeProto) -> None:
    for field in node.attribute:
        if field.name in ("to", "dtype", "output_dtype") and field.i in _OTHER_FLOATS:
            field.i = TensorProto.FLOAT
    for graph in subgraphs(node):
        for value in (*graph.input, *graph.output, *graph.value_info):
            if value.type.tensor_type.elem_type in _OTHER_FLOATS:
                value.type.tensor_type.elem_type = TensorProto.FLOAT


def _drop_omitted(node: NodeProto) -> None:
    """Omitted operands at the end go, but for a `Split`'s, whose number is its number of parts."""
    for names in (node.input,) if operator(node) == "Split" else (node.input, node.output):
        while len(names) > 1 and not names[-1]:
            del names[-1]


def _name_outputs(node: NodeProto, opset: int, tensors: Names) -> None:
    """Omitted outputs get names, and a batch norm in training mode all the outputs of its opset."""
    is_training = len(node.output) > 1 or attribute(node, "training_mode")
    if operator(node) == "BatchNormalization" and is_training:
        count = 5 if opset < _FIRST_TRAINING_MODE_OPSET else 3
        node.output.extend([""] * (count - len(node.output)))
    node.output[:] = [name or tensors.fresh(f"{node.name}/unused") for name in node.output]


def _own_statistics(node: NodeProto, names: Names, tensors: Names) -> Iterator[NodeProto]:
    """Copies for a training batch norm, since ONNX Runtime updates them while it reads the rest."""
    if operator(node) == "BatchNormalization" and len(node.output) > 1:
        for at, shared in enumerate(node.input[3:], 3):
            node.input[at] = own = tensors.fresh(f"{shared}/own")
            yield helper.make_node("Identity", [shared], [own], names.fresh(f"{node.name}/copy"))


def _check_text(node: NodeProto, index: int) -> None:
    texts: list[object] = [node.name, node.op_type, node.domain, *node.input, *node.output]
    texts += [field.name for field in node.attribute]
    if not all(isinstance(text, str) for text in texts) or not node.output:
        raise InputError(f"node {index} is damaged: a name is not UTF-8, or it has no output")


def tidy_nodes(
    originals: Sequence[NodeProto], path: Path | None, opset: int, keep_names: bool
) -> list[NodeProto]:
    """Copies, each with a name of its own. With `keep_names`, only nameless nodes get new ones."""
    nodes, tensors = [], tensor_names(nested_nodes(originals))
    names = Names(node.name for node in originals if keep_names)
    for index, original in enumerate(originals):
        for inner in nested_nodes([original]):
            _check_text(inner, index)
        node = NodeProto()
        node.CopyFrom(original)
        if not (keep_names and node.name):
            node.name = names.fresh(node.name or f"{node.op_type}_{index}")
        for inner in nested_nodes([node]):
            inner.domain = "" if inner.domain == "ai.onnx" else inner.domain
            _load_tensors(inner, path)
            _to_float32(inner)
            _drop_omitted(inner)
            if opset < OLDEST_RUNNABLE_OPSET:
                upgrade(inner)
            _name_outputs(inner, opset, tensors)
        nodes += [*(() if keep_names else _own_statistics(node, names, tensors)), node]
    return nodes


def sort_nodes(nodes: Sequence[NodeProto], given: Collection[str]) -> list[NodeProto]:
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
