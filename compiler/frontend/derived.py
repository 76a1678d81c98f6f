"""For a model without weight data: how its placeholders follow from the file's own tensors.

With this record, the graph and the user's file can be given the same seeded weights.
"""

from dataclasses import replace

from compiler.frontend.graph import Graph
from grammars.tooling.onnx_tools import reads


def with_derivations(graph: Graph, before: Graph) -> Graph:
    """`graph` is what remains of `before` once dead nodes are pruned."""
    if not graph.missing:
        return replace(graph, derivations=())
    used, kept = {*graph.placeholders, *graph.missing}, []
    for node in reversed(before.derivations):
        if used.intersection(node.output):
            kept.append(node)
            used.update(reads(node))
    used -= {name for node in kept for name in node.output}
    operands = {name: value for name, value in before.constants.items() if name in used}
    return replace(graph, derivations=tuple(reversed(kept)), derived_from=operands)
