"""What a rewrite may know of the graph, and the pen with which it writes new nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from compiler.frontend.graph import Names
from compiler.ir.layers import Shape
from grammars.tooling.arrays import Array
from grammars.tooling.onnx_tools import subgraphs

FIRST_OPSET_WITH_OPERANDS = 11  # where Clip's bounds and Pad's sizes became inputs


@dataclass
class Known:
    """What the walk has learnt of the tensors before the node in hand."""

    opset: int
    tensors: Names
    nodes: Names
    placeholders: set[str]
    constants: dict[str, Array] = field(default_factory=dict)
    shapes: dict[str, Shape] = field(default_factory=dict)
    dtypes: dict[str, np.dtype[np.generic]] = field(default_factory=dict)
    producers: dict[str, NodeProto] = field(default_factory=dict)  # of those that are not constant

    def value(self, name: str) -> Array | None:
        """None unless the tensor is constant and has its data."""
        return None if name in self.placeholders else self.constants.get(name)


def rename_inputs(node: NodeProto, names: Mapping[str, str]) -> None:
    """In place, and in the node's subgraphs too."""
    node.input[:] = [names.get(name, name) for name in node.input]
    for graph in subgraphs(node):
        for inner in graph.node:
            rename_inputs(inner, names)
        for value in graph.output:
            value.name = names.get(value.name, value.name)


class Writer:
    """Collects the nodes that replace one node."""

    def __init__(self, original: NodeProto, known: Known) -> None:
        self.original, self.known, self.tensors = original, known, known.tensors
        self.nodes: list[NodeProto] = []

    def add(self, op: str, *inputs: str, main: bool = False, **attributes: object) -> str:
        """The `main` node takes over the original's name."""
        name = self.original.name if main else self.known.nodes.fresh(f"{self.original.name}/{op}")
        output = self.tensors.fresh(f"{self.original.output[0]}/{op}")
        while inputs and not inputs[-1]:
            inputs = inputs[:-1]
        self.nodes.append(
            helper.make_node(op, inputs, [output], name, None, None, None, **attributes)
        )
        return output

    def like(self, op: str, *inputs: str, without: tuple[str, ...] = (), **changes: object) -> str:
        """The main node, with the original's attributes but for `changes` and those `without`."""
        output = self.add(op, *inputs, main=True, **changes)
        dropped = {*without, *changes}
        self.nodes[-1].attribute.extend(a for a in self.original.attribute if a.name not in dropped)
        return output

    def constant(self, value: object, dtype: np.typing.DTypeLike = np.float32) -> str:
        return self.add("Constant", value=numpy_helper.from_array(np.asarray(value, dtype)))

    def reshape(self, tensor: str, *shape: int) -> str:
        return self.add("Reshape", tensor, self.constant(shape, np.int64))

    def to_float(self, tensor: str) -> str:
        return self.add("Cast", tensor, to=TensorProto.FLOAT)

    def scaled(self, tensor: str, factor: float) -> str:
        return tensor if factor == 1 else self.add("Mul", tensor, self.constant(factor))

    def clip(self, tensor: str, low: float, high: float, main: bool = False) -> str:
        if self.known.opset < FIRST_OPSET_WITH_OPERANDS:
            return self.add("Clip", tensor, main=main, min=float(low), max=float(high))
        return self.add("Clip", tensor, self.constant(low), self.constant(high), main=main)

    def give(self, tensor: str, index: int = 0) -> None:
        """Make `tensor` the original's output. The last node's result is simply renamed."""
        if not self.nodes or self.nodes[-1].output[0] != tensor:
            self.add("Identity", tensor)
        self.nodes[-1].output[0] = self.original.output[index]

    def finish(self) -> list[NodeProto]:
        """The nodes. The last gives the original's first output, unless another does already."""
        if not any(self.original.output[0] in node.output for node in self.nodes):
            self.nodes[-1].output[0] = self.original.output[0]
        return self.nodes
