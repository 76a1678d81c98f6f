"""Recognises the norms that exporters spell out in plain nodes."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple, Self

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import attribute, input_of, operator
from compiler.lowering.draft import Draft

_LONGEST_SPELLING = 8
_LARGEST_GUARD = 1e-5  # against dividing by zero
_UNBOUNDED = 1e30


class Norm(NamedTuple):
    """A norm in the model, or a part of one that is spelt out."""

    source: str
    axes: frozenset[int]
    nodes: tuple[NodeProto, ...]  # the last gives its result
    epsilon: float = 0
    centres: bool = True
    averages: bool = True

    def then(self, *nodes: NodeProto) -> Self:
        return self._replace(nodes=(*self.nodes, *nodes))


class _Speller:
    """Recognises the parts of a norm, each from the tensor that it ends in."""

    def __init__(self, draft: Draft) -> None:
        self.graph, self.producers = draft.graph, draft.places.producers

    def _node(self, name: str, *ops: str) -> NodeProto | None:
        node = self.producers.get(name)
        return node if node and operator(node) in ops and name in self.graph.shapes else None

    def _with_scalar(self, node: NodeProto | None) -> tuple[str, float] | None:
        """The one tensor that a node works on, and its one number."""
        if node is None or self.graph.placeholders.intersection(node.input):
            return None
        values = [self.graph.constants[name] for name in node.input if name in self.graph.constants]
        values += [np.array(each.f) for each in node.attribute if each.name == "min"]
        tensors = [name for name in node.input if name and name not in self.graph.constants]
        fits = len(tensors) == len(values) == 1 and values[0].size == 1
        return (tensors[0], float(values[0].item())) if fits else None

    def _guarded(self, name: str, most: float) -> tuple[str, tuple[NodeProto, ...], float]:
        """What lies before a lower bound, if that is so small as to equal an added epsilon."""
        node = self._node(name, "Max", "Clip")
        one_sided = node and not input_of(node, 2) and attribute(node, "max", inf) > _UNBOUNDED
        if node and one_sided and (given := self._with_scalar(node)) and 0 <= given[1] <= most:
            return given[0], (node,), given[1]
        return name, (), 0

    def total(self, name: str, *ops: str) -> Norm | None:
        node = self._node(name, "ReduceMean", *ops)
        axes = self.graph.setting(node, "axes", 1) if node else None
        if not node or axes is None or not len(axes) or not attribute(node, "keepdims", 1):
            return None
        along = frozenset(int(axis) % len(self.graph.shapes[name]) for axis in axes)
        return Norm(node.input[0], along, (node,), averages=node.op_type == "ReduceMean")

    def centred(self, name: str) -> Norm | None:
        node = self._node(name, "Sub")
        mean = self.total(node.input[1]) if node else None
        return mean.then(node) if node and mean and mean.source == node.input[0] else None

    def square(self, name: str) -> NodeProto | None:
        if node := self._node(name, "Mul"):
            return node if node.input[0] == node.input[1] else None
        node = self._node(name, "Pow")
        return node if node and self._with_scalar(node) == (node.input[0], 2) else None

    def squares(self, name: str) -> Norm | None:
        """Their sum or mean, with its epsilon. The source is what is squared."""
        name, after, epsilon = self._guarded(name, _LARGEST_GUARD**2)
        if (plus := self._node(name, "Add")) and (given := self._with_scalar(plus)):
            name, after, epsilon = given[0], (plus, *after), max(given[1], epsilon)
        total = self.total(name, "ReduceSum")
        if not (total and (square := self.square(total.source))):
            return None
        nodes = (square, *total.nodes, *after)
        return total._replace(source=square.input[0], nodes=nodes, epsilon=epsilon, centres=False)

    def root(self, name: str, power: float) -> Norm | None:
        """The squares to the `power` of 0.5 or -0.5."""
        name, after, least = self._guarded(name, _LARGEST_GUARD if power > 0 else 0)
        node, inner = self._node(name, "Sqrt", "Pow", "Reciprocal", "Div", "Expand"), None
        if node is None:
            return None
        op, first, scalar = node.op_type, node.input[0], self._with_scalar(node)
        if op == "Expand":
            inner = self.root(first, power)
        elif (op, power) == ("Sqrt", 0.5) or (op, scalar) == ("Pow", (first, power)):
            inner = self.squares(first)
        elif power < 0 and (op == "Reciprocal" or (op, scalar) == ("Div", (node.input[-1], 1))):
            inner = self.root(node.input[-1], -power)
        return inner and inner.then(node, *after)._replace(epsilon=max(inner.epsilon, least**2))

    def norms(self, node: NodeProto) -> Iterator[Norm]:
        """The readings of a node as the end of a norm, the longer one first."""
        operands, shapes = tuple(node.input), self.graph.shapes
        orders = {"Div": [operands], "Mul": [operands, operands[::-1]]}
        for top, factor in orders.get(operator(node), ()):
            spread = self.root(factor, 0.5 if node.op_type == "Div" else -0.5)
            if not spread or shapes.get(top) != shapes.get(node.output[0]):
                continue
            above, below = self.centred(top), self.centred(spread.source)
            if above and below and above[:2] == below[:2] == (above.source, spread.axes):
                nodes = (*above.nodes, *below.nodes, *spread.nodes, node)
                yield spread._replace(source=above.source, nodes=nodes, centres=True)
            if top == spread.source:
                yield spread.then(node)


def norms_after(node: NodeProto, draft: Draft) -> Iterator[Norm]:
    speller, later = _Speller(draft), [node]
    begins = speller.total(node.output[0]) or speller.square(node.output[0])
    for _ in range(_LONGEST_SPELLING if begins else 0):
        readers = (each for one in later for each in draft.graph.consumers[one.output[0]])
        later = list({each.name: each for each in readers}.values())
        yield from (norm for end in later for norm in speller.norms(end))
