"""For a model without weight data: how its placeholders follow from the file's own tensors.

With this record, the graph and the user's file can be given the same seeded weights.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from onnx import NodeProto, helper

from compiler.frontend.graph import Graph, attribute
from grammars.tooling.arrays import Array
from grammars.tooling.onnx_tools import reads


def _moved(graph: Graph, before: Graph, constants: dict[str, Array]) -> Iterator[NodeProto]:
    """What makes the placeholders of the nodes that were moved above a transpose."""
    originals = {node.name: node for node in before.nodes}
    for node in graph.nodes:
        for index, name in enumerate(node.input):
            if name in graph.placeholders and name not in before.placeholders:
                original = originals[node.name]
                source, shape = original.input[index], graph.constants[name].shape
                order = _order_after(original, before)
                constants[f"{name}/shape"] = np.array([shape[axis] for axis in order], np.int64)
                yield helper.make_node("Reshape", [source, f"{name}/shape"], [f"{name}/full"])
                inverse = np.argsort(order).tolist()
                yield helper.make_node("Transpose", [f"{name}/full"], [name], perm=inverse)


def _order_after(node: NodeProto, graph: Graph) -> list[int]:
    """The permutation of the transpose that feeds a chain of elementwise nodes."""
    producers = {name: other for other in graph.nodes for name in other.output}
    while node.op_type != "Transpose":
        node = producers[next(name for name in reads(node) if name not in graph.constants)]
    return list(attribute(node, "perm") or reversed(range(len(graph.shapes[node.input[0]]))))


def with_derivations(graph: Graph, before: Graph) -> Graph:
    """`graph` is what remains of `before` once transposes are cancelled and dead nodes pruned."""
    if not graph.missing:
        return replace(graph, derivations=())
    constants = dict(before.constants)
    used, kept = {*graph.placeholders, *graph.missing}, []
    for node in reversed([*before.derivations, *_moved(graph, before, constants)]):
        if used.intersection(node.output):
            kept.append(node)
            used.update(reads(node))
    used -= {name for node in kept for name in node.output}
    operands = {name: value for name, value in constants.items() if name in used}
    return replace(graph, derivations=tuple(reversed(kept)), derived_from=operands)
