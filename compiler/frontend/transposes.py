"""Cancelling the transposes that NHWC exporters put around every convolution."""

from dataclasses import replace

import numpy as np
from onnx import NodeProto, helper

from compiler.frontend.graph import Graph, Names, attribute, operator, tensor_names
from grammars.tooling.onnx_tools import reads

_ELEMENTWISE = ("Relu", "Clip", "Add", "Sub", "Mul", "Div", "Sum")

Permutation = tuple[int, ...]


class _Sinker:
    """Moves each transpose down through elementwise nodes, until it meets its inverse."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.nodes = graph, list[NodeProto]()
        self.constants, self.shapes = dict(graph.constants), dict(graph.shapes)
        self.placeholders = set(graph.placeholders)
        self.tensors = tensor_names(graph.nodes)
        self.names = Names(n.name for n in graph.nodes)
        self.transposed: dict[str, tuple[str, Permutation]] = {}  # each one's source

    def transpose(self, node: NodeProto) -> None:
        source, output = node.input[0], node.output[0]
        order = tuple(attribute(node, "perm") or reversed(range(len(self.shapes[source]))))
        if source in self.transposed:
            origin, earlier = self.transposed[source]
            if tuple(earlier[axis] for axis in order) == tuple(range(len(order))):
                self.nodes.append(helper.make_node("Identity", [origin], [output], node.name))
                return
        self.transposed[output] = (source, order)
        self.nodes.append(node)

    def _untransposed(self, name: str, order: Permutation) -> str:
        if name in self.transposed or not name or self.constants[name].shape in ((), (1,)):
            return self.transposed.get(name, (name,))[0]
        value, moved = self.constants[name], self.tensors.fresh(f"{name}/transposed")
        full_rank = value.reshape((1,) * (len(order) - value.ndim) + value.shape)
        self.constants[moved] = full_rank.transpose(np.argsort(order))
        if name in self.placeholders:
            self.placeholders.add(moved)
        return moved

    def elementwise(self, node: NodeProto) -> None:
        varying = [name for name in reads(node) if name not in self.constants]
        orders = {self.transposed.get(name, ("", ()))[1] for name in varying}
        order, output = orders.pop() if len(orders) == 1 else (), node.output[0]
        if not order or len(self.shapes[output]) != len(order):
            self.nodes.append(node)
            return
        moved = NodeProto()
        moved.CopyFrom(node)
        moved.input[:] = [self._untransposed(name, order) for name in node.input]
        moved.output[0] = early = self.tensors.fresh(f"{output}/untransposed")
        self.shapes[early] = tuple(self.shapes[output][axis] for axis in np.argsort(order))
        self.transposed[output] = (early, order)
        name = self.names.fresh(f"{node.name}/Transpose")
        self.nodes += [moved, helper.make_node("Transpose", [early], [output], name, perm=order)]


def cancel_transposes(graph: Graph) -> Graph:
    """Transposes that this leaves unused are for the caller to prune."""
    sinker = _Sinker(graph)
    for node in graph.nodes:
        op = operator(node) if node.output[0] in graph.shapes else ""
        if op == "Transpose":
            sinker.transpose(node)
        elif op in _ELEMENTWISE:
            sinker.elementwise(node)
        else:
            sinker.nodes.append(node)
    return replace(
        graph,
        nodes=tuple(sinker.nodes),
        constants=sinker.constants,
        shapes=sinker.shapes,
        placeholders=frozenset(sinker.placeholders),
    )
