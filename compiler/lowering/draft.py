"""The network so far. Operators read their inputs from it, and add their layers to it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

from onnx import NodeProto

from compiler.frontend.graph import Graph, Names, tensor_names
from compiler.frontend.propagate import RESHAPES
from compiler.ir.constants import Constant
from compiler.ir.geometry import Access, Extent
from compiler.ir.layers import Bound, Layer, Shape, Use, View
from compiler.ir.operator import IFMAP, OFMAP, Operator, Role
from compiler.lowering import views
from compiler.lowering.memory import Memory
from compiler.lowering.places import Places


class StaysOnHost(Exception):
    """A node that the mesh does not run. The message is the reason."""


def constant_of(graph: Graph, name: str) -> Constant:
    if name not in graph.constants:
        raise StaysOnHost("its weights are computed at run time")
    return Constant(graph.constants[name], ["tensor", [name]])


class Prelude(NamedTuple):
    """A node that every reader of its output, all convolutions, takes on."""

    node: str
    source: str
    zeros: tuple[int, ...]  # before each spatial axis
    channels: Sequence[int] = ()  # that it picks


class Draft:
    def __init__(self, graph: Graph, conv_only: bool) -> None:
        self.graph, self.conv_only = graph, conv_only
        self.places = Places(graph)
        self.memory = Memory()
        self.steps: list[Layer | tuple[NodeProto, str]] = []  # a host node has its reason
        self.views: dict[str, View] = {}  # of the model's tensors that lie in memory
        self.on_mesh: set[str] = set()  # those of them that the host did not put there
        self.makers: dict[str, int] = {}  # the step that writes each tensor in memory
        self.done: set[str] = set()  # nodes that are part of another node's layers
        self.folded: set[str] = set()  # tensors that a fold has made the result of a layer
        self.masked: set[str] = set()  # tensors of the host's that hold a mask's huge values
        self.preludes: dict[str, Prelude] = {}
        self.free_nodes: dict[str, None] = {}
        self._order = {node.name: at for at, node in enumerate(graph.nodes)}
        self._bounds: dict[str, Bound] = {}  # of each tensor in memory
        self.tensor_names = tensor_names(graph.nodes)
        self._layer_names = Names()
        self._aliases: dict[str, list[str]] = defaultdict(list)  # the model's names for a tensor

    def shape(self, name: str) -> Shape:
        if name not in self.graph.shapes:
            raise StaysOnHost("not a float tensor of fixed shape")
        if not prod(self.graph.shapes[name]):
            raise StaysOnHost("an empty tensor")
        return self.graph.shapes[name]

    def constant(self, name: str) -> Constant:
        return constant_of(self.graph, name)

    def allocate(self, like: str, extent: Extent, bound: Bound | None = None) -> str:
        """A new tensor in memory, named after one of the model's and with its range."""
        name = self.tensor_names.fresh(f"{like}/stored")
        self.memory.extents[name], self._bounds[name] = extent, bound or Bound(like)
        return name

    def view(self, name: str) -> View:
        """Where a tensor lies. One that the host has is put into memory for the occasion."""
        shape = self.shape(name)
        if name in self.graph.constants:
            raise StaysOnHost("its first operand is a constant")
        if name in self.masked:
            raise StaysOnHost("16 bits would spoil its input")
        if name not in self.views:
            self.views[name] = views.in_order(self.allocate(name, views.extent_of(shape)), shape)
        return self.views[name]

    def stored(self, view: View) -> Extent:
        return self.memory.extents[view.tensor]

    def require_mesh(self, node: NodeProto, *, between_layers: bool = True) -> None:
        """Decline a node that the host can do without an extra trip."""
        if self.conv_only and node.op_type not in (*RESHAPES, "Dropout", "Cast"):
            raise StaysOnHost("--conv-only")
        if self.on_mesh.isdisjoint(node.input):
            raise StaysOnHost("its input is on the host")
        if between_layers and node.name not in self.places.before_a_layer:
            raise StaysOnHost("it comes after the last layer")

    def define(self, name: str, view: View) -> None:
        self.views[name] = view
        self.on_mesh.add(name)
        self._aliases[view.tensor].append(name)

    def alias(self, node: NodeProto, name: str, view: View) -> None:
        """Say where a node's output lies. The node is free unless it has added layers."""
        self.define(name, view)
        last = self.steps[-1] if self.steps else None
        if not (isinstance(last, Layer) and node.name in last.nodes):
            self.free_nodes[node.name] = None

    def is_ahead(self, node: NodeProto, current: NodeProto) -> bool:
        """Whether a node is still to be lowered."""
        return node.name not in self.done and self._order[node.name] >= self._order[current.name]

    def bound_of(self, view: View) -> Bound:
        """The range of a view: that of the model's tensor that it is, or else of all around it."""
        same = [name for name in self._aliases[view.tensor] if self.views[name] == view]
        whole = self._bounds[view.tensor]
        return Bound(same[-1]) if same and not whole.least else whole

    def count_macs(self, own: int, of: int) -> None:
        """Only that share of the last layer's weights is the model's."""
        layer = self.steps[-1]
        assert isinstance(layer, Layer)
        self.steps[-1] = replace(layer, macs=layer.macs * own // of)

    def add(
        self,
        node: NodeProto,
        operator: Operator,
        uses: Mapping[Role, Use],
        result: View,
        *,
        part: str = "",
        **fields: Any,
    ) -> View:
        """A layer for a node, or for a `part` of it. Returns where its result lies.

        `result` is that result in the layer's output laid densely. If it has a name, it is the
        model's tensor of that name. Operands that `uses` leaves out are constants laid densely.
        """
        if self.conv_only and node.op_type != "Conv":
            raise StaysOnHost("--conv-only")
        extent, name = operator.geometry.output, result.tensor
        if OFMAP not in uses:
            stored = self.allocate(name or node.output[0], extent, fields.get("bound"))
            uses = {**uses, OFMAP: Use(stored, 0, Access.dense(extent))}
        constants = {role: Use("", 0, access) for role, access in operator.dense_operands().items()}
        layer = Layer(
            name=self._layer_names.fresh(f"{node.name}/{part}" if part else node.name),
            operator=operator,
            uses={IFMAP: uses[IFMAP], **constants, **uses},
            result=result if name else None,
            **{"nodes": (node.name,), "bound": Bound(name), "macs": operator.macs, **fields},
        )
        self.makers[layer.output] = len(self.steps)
        self.steps.append(layer)
        view = result._replace(tensor=layer.output)
        if name:
            self.define(name, view)
        return view

    def take_back(self, steps: int) -> None:
        """Drop the layers of a node that could not be finished, which came after so many steps."""
        for layer in self.steps[steps:]:
            assert isinstance(layer, Layer)
            self.makers.pop(layer.output, None)
        del self.steps[steps:]

    def sole_maker(self, name: str) -> Layer | None:
        """The layer whose whole output a tensor is, if nothing else ever sees that output."""
        view = self.views.get(name)
        layer = (
            self.steps[self.makers[view.tensor]] if view and view.tensor in self.makers else None
        )
        if not (view and isinstance(layer, Layer) and layer.result):
            return None
        aliases, words = self._aliases[view.tensor], self.stored(view).words
        forwards = all(digit.stride > 0 for walk in view.axes for digit in walk)
        whole = forwards and all(prod(self.graph.shapes[each]) == words for each in aliases)
        private = all(map(self.graph.has_one_use, aliases)) and aliases[-1] == name
        return layer if whole and private else None

    def fold(self, node: NodeProto, source: str, layer: Layer, **changes: Any) -> None:
        """Make a node part of the `sole_maker` of its input."""
        view, output = self.views[source], node.output[0]
        changes |= {"result": view._replace(tensor=output), "nodes": (*layer.nodes, node.name)}
        bound = Bound(output) if layer.bound.least == 0 else layer.bound
        self.steps[self.makers[view.tensor]] = replace(layer, bound=bound, **changes)
        self._bounds[view.tensor] = bound
        self.folded.add(output)
        self.define(output, view)
