"""Where each node stands: before the first layer, between layers, or after the last."""

from collections.abc import Callable, Iterable

from onnx import NodeProto

from compiler.frontend.graph import Graph, operator
from compiler.frontend.propagate import RESHAPES
from grammars.tooling.onnx_tools import reads

MASK = 1e3  # a constant past this is no value like the others, but hides them
_PRODUCTS = ("Conv", "ConvTranspose", "Gemm", "MatMul")
_POOLS = ("MaxPool", "AveragePool", "GlobalMaxPool", "GlobalAveragePool")
_REDUCTIONS = ("ReduceMean", "ReduceMax")
_SCALINGS = ("Sub", "Mul", "Div")
_SAME_VALUES = (*RESHAPES, "Transpose", "Cast")
_LINEAR = (
    *RESHAPES,
    *("Relu", "Clip", "LeakyRelu", "PRelu", "BatchNormalization", "Dropout", "Cast"),
    *("Add", "Sum", "Concat", "Pad", "Transpose"),
)


class Places:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.producers = {name: node for node in graph.nodes for name in node.output if name}
        layers = [node for node in graph.nodes if self.is_layer(node)]
        self.before_a_layer = self._upstream(layers, lambda _: True)
        ends = [self.producers[name] for name in graph.outputs if name in self.producers]
        # The rest may be masks, epsilons or mixed quantities, which 16 bits would only spoil.
        self.plainly_output = self._upstream(filter(self._is_linear, ends), self._is_linear)
        self.after_a_layer: set[str] = set()  # tensors
        for node in graph.nodes:
            if self.is_layer(node) or self.after_a_layer.intersection(reads(node)):
                self.after_a_layer.update(node.output)

    def is_layer(self, node: NodeProto) -> bool:
        op, shapes = operator(node), self._graph.shapes
        if op in _REDUCTIONS and len(shape := shapes.get(node.input[0], ())) in (3, 4):
            axes = self._graph.setting(node, "axes", 1)
            spatial = set(range(2, len(shape)))
            return axes is not None and {axis % len(shape) for axis in axes} == spatial
        return op in _PRODUCTS + _POOLS and node.output[0] in shapes

    def only_softmax_reads(self, name: str) -> bool:
        """Directly, or after changes of shape."""
        return name not in self._graph.outputs and all(
            operator(reader) == "Softmax"
            or (operator(reader) in _SAME_VALUES and self.only_softmax_reads(reader.output[0]))
            for reader in self._graph.consumers[name]
        )

    def _is_linear(self, node: NodeProto) -> bool:
        has_constant = any(name in self._graph.constants for name in node.input)
        return operator(node) in _LINEAR or (operator(node) in _SCALINGS and has_constant)

    def _upstream(
        self, ends: Iterable[NodeProto], through: Callable[[NodeProto], bool]
    ) -> set[str]:
        """The names of some nodes, and of all that feed them through nodes of a kind."""
        found = {node.name for node in ends}
        for node in reversed(self._graph.nodes):
            if node.name in found:
                feeders = (self.producers.get(name) for name in reads(node))
                found.update(feeder.name for feeder in feeders if feeder and through(feeder))
        return found
