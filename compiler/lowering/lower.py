"""Deciding what becomes of each node: a layer, part of a layer, an address, or a host step."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from math import prod

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import Graph, attribute, input_of, operator, tensor_names
from compiler.frontend.propagate import RESHAPES
from compiler.ir.layers import Alias, Host, Kind, Layer, Network, Weights
from compiler.lowering import folds
from compiler.lowering.operators import LOWERINGS, StaysOnHost, elementwise, new_layer
from grammars.bundle.manifest import HostNode
from grammars.errors import InputError
from grammars.tooling.arrays import distinct
from grammars.tooling.onnx_tools import reads

_ELEMENTWISE = ("Relu", "Clip", "BatchNormalization", "Sub", "Mul", "Div", "Dropout")
_PASSES_ON = (*_ELEMENTWISE, *RESHAPES, "Add", "Sum", "Concat", "Cast", "Pad")
_REASONS = {
    "QuantizeLinear": "the model's own rounding",
    "DequantizeLinear": "the model's own rounding",
    "Transpose": "it reorders words",
    "Pad": "not zeros before a convolution",
    **dict.fromkeys(("Concat", *RESHAPES), "its input is on the host, or addressing cannot do it"),
    **dict.fromkeys(
        _ELEMENTWISE,
        "not a constant scale, shift or bound between layers",
    ),
}


def _regroups_images(node: NodeProto, graph: Graph) -> bool:
    """Whether the node needs the images of its tensors to follow each other with no gap."""
    shape = graph.shapes.get(node.output[0], ())
    stacks = (
        operator(node) == "Concat" and bool(shape) and attribute(node, "axis") % len(shape) == 0
    )
    return stacks or operator(node) in (*RESHAPES, "Dropout", "Cast", "MatMul")


def _flowing_into_layers(graph: Graph, ends: Iterable[str] = ()) -> set[str]:
    """Tensors that reach a layer, or one of `ends`, through nodes that the mesh could take."""
    found = set(ends)
    for node in reversed(graph.nodes):
        op = operator(node)
        has_constant = any(name in graph.constants for name in node.input)
        passes_on = op in _PASSES_ON and (has_constant or op not in ("Sub", "Mul", "Div"))
        if node.output[0] in found if passes_on else op in LOWERINGS:
            found.update(node.input)
    return found


class _Lowering:
    def __init__(self, graph: Graph, conv_only: bool) -> None:
        self.graph, self.conv_only = graph, conv_only
        self.steps: list[Layer | tuple[NodeProto, str] | None] = []  # None ends a host step
        self.producers: dict[str, int] = {}  # the step of each layer's output
        self.on_mesh: set[str] = set()
        self.pads: dict[str, NodeProto] = {}
        self.aliases: dict[str, Alias] = {}
        self.copies: dict[str, str] = {}
        self.free_nodes: list[str] = []
        self.names = tensor_names(graph.nodes)
        self.for_layers = _flowing_into_layers(graph)
        # These may be masks, epsilons or mixed quantities, which 16 bits would spoil for no gain.
        made = {name for node in graph.nodes for name in node.output}
        self.only_for_host = made - _flowing_into_layers(graph, graph.outputs)
        self.by_name = {node.name: node for node in graph.nodes}
        self.needs_contiguity = {
            name
            for node in graph.nodes
            if _regroups_images(node, graph)
            for name in (*node.input, node.output[0])
        }

    def add(self, layer: Layer) -> None:
        self.producers[layer.output] = len(self.steps)
        self.on_mesh.add(layer.output)
        self.steps.append(layer)

    def _absorb(self, node: NodeProto, layer: Layer) -> Layer | None:
        if folds.is_identity(node, self.graph):
            return layer
        if node.output[0] in self.only_for_host and folds.has_extreme_constant(node, self.graph):
            return None
        if bounds := folds.as_bounds(node, self.graph):
            return folds.clipped(layer, *bounds)
        if layer.weights is None or layer.unclipped:
            return None
        channel_axis = -1 if self.by_name[layer.name].op_type == "MatMul" else 1
        affine = folds.as_affine(node, self.graph, channel_axis)
        return replace(layer, weights=layer.weights.then(*affine)) if affine else None

    def fold(self, node: NodeProto) -> bool:
        """Make the node part of the layer before it."""
        source = folds.varying_input(node, self.graph)
        if source not in self.producers or not self.graph.has_one_use(source):
            return False
        index = self.producers[source]
        layer = self.steps[index]
        assert isinstance(layer, Layer)
        if (folded := self._absorb(node, layer)) is None:
            return False
        self.steps[index] = replace(folded, output=node.output[0], nodes=(*layer.nodes, node.name))
        self.producers[node.output[0]] = index
        self.on_mesh.add(node.output[0])
        if source in self.needs_contiguity:
            self.needs_contiguity.add(node.output[0])
        return True

    def stand_alone(self, node: NodeProto) -> bool:
        """Give a node that could not be folded a layer of its own."""
        source = folds.varying_input(node, self.graph)
        if self.conv_only or source not in self.on_mesh or node.output[0] in self.only_for_host:
            return False
        shape = self.graph.shapes[source]
        if bounds := folds.as_bounds(node, self.graph):
            layer = new_layer(node, elementwise(Kind.COPY, shape))
            self.add(replace(layer, low=bounds[0], high=bounds[1], unclipped=source))
        elif len(shape) > 2 and (affine := folds.as_affine(node, self.graph, 1)):
            weights = Weights(np.ones((shape[1], 1, 1, 1), np.float32), *affine)
            layer = new_layer(node, elementwise(Kind.DEPTHWISE, shape), weights)
            self.add(replace(layer, inputs=(source,)))
        else:
            return False
        return True

    def view(self, node: NodeProto) -> bool:
        """Let the node's output be another name for its input's words."""
        output = node.output[0]
        if not (operator(node) in RESHAPES or folds.is_identity(node, self.graph)):
            return False
        if node.input[0] not in self.on_mesh or output not in self.graph.shapes:
            return False
        self.aliases[output] = Alias(node.input[0])
        self.on_mesh.add(output)
        self.free_nodes.append(node.name)
        return True

    def _copy(self, node: NodeProto, source: str) -> str:
        name = self.names.fresh(f"{node.name}/copy")
        self.copies[name] = source
        geometry = elementwise(Kind.COPY, self.graph.shapes[source])
        self.add(Layer(name, (node.name,), geometry, (source,), name))
        return name

    def concatenate(self, node: NodeProto) -> bool:
        """Have the parts written where the whole needs them. One that cannot move is copied."""
        output, graph = node.output[0], self.graph
        if operator(node) != "Concat" or self.conv_only or output not in graph.shapes:
            return False
        shape = graph.shapes[output]
        axis = attribute(node, "axis") % len(shape)
        strided = prod(shape[:axis]) > 1
        if (strided and axis != 1) or not self.on_mesh.intersection(node.input):
            return False
        if any(name in graph.constants or not prod(graph.shapes[name]) for name in node.input):
            return False
        if not (output in self.for_layers or self.on_mesh.issuperset(node.input)):
            return False
        offset = 0
        for part in node.input:
            immovable = strided and part in self.needs_contiguity
            placed = self._copy(node, part) if part in self.aliases or immovable else part
            self.aliases[placed] = Alias(output, offset, strided)
            offset += prod(graph.shapes[part][axis:])
        self.on_mesh.add(output)
        self.free_nodes.append(node.name)
        self.steps.append(None)  # the host's parts must be in DRAM before the host reads the whole
        return True

    def map(self, node: NodeProto) -> None:
        op = operator(node)
        if self.conv_only and op != "Conv":
            raise StaysOnHost("--conv-only")
        if op not in LOWERINGS:
            raise StaysOnHost(_REASONS.get(op, "the cores have no such operation"))
        layer = LOWERINGS[op](node, self.graph)
        if op in ("Add", "Sum") and not self.on_mesh.issuperset(layer.inputs):
            is_image = len(self.graph.shapes[layer.output]) == 4
            for_host = layer.output in self.only_for_host
            if for_host or not (is_image or self.on_mesh.intersection(layer.inputs)):
                raise StaysOnHost("it joins tensors of the host")
        if pad := self.pads.get(node.input[0]):
            layer = folds.padded_by(layer, pad, self.graph)
        self.add(layer)

    def visit(self, node: NodeProto) -> None:
        if folds.zero_padding(node, self.graph) is not None:
            self.pads[node.output[0]] = node
        elif not (
            self.fold(node) or self.view(node) or self.concatenate(node) or self.stand_alone(node)
        ):
            try:
                self.map(node)
            except StaysOnHost as reason:
                if pad := self.pads.pop(input_of(node, 0), None):
                    self.steps.append((pad, "its convolution is on the host"))
                self.steps.append((node, str(reason)))

    def _host_step(self, entries: list[tuple[NodeProto, str]]) -> Host:
        nodes, graph = [node for node, _ in entries], self.graph
        names = {node.name for node in nodes}
        made = [name for node in nodes for name in node.output if name]
        inputs = dict.fromkeys(name for node in nodes for name in reads(node) if name not in made)
        needed = (
            name
            for name in made
            if name in graph.outputs
            or any(user.name not in names for user in graph.consumers[name])
        )
        listed = (HostNode(name=node.name, op=node.op_type, reason=why) for node, why in entries)
        return Host(tuple(listed), tuple(inputs), tuple(needed))

    def network(self) -> Network:
        steps: list[Layer | Host] = []
        for _, run in groupby(self.steps, key=type):
            entries = list(run)
            steps += [entry for entry in entries if isinstance(entry, Layer)]
            if hosted := [entry for entry in entries if isinstance(entry, tuple)]:
                steps.append(self._host_step(hosted))
        stored = [n for s in steps if isinstance(s, Layer) for n in (*s.inputs, s.output)]
        stored += [name for part, alias in self.aliases.items() for name in (part, alias.parent)]
        shapes = {name: self.graph.shapes[self.copies.get(name, name)] for name in stored}
        free_nodes = tuple(self.free_nodes)
        return Network(
            tuple(steps),
            tuple(port.name for port in self.graph.inputs),
            self.graph.outputs,
            shapes,
            self.aliases,
            self.copies,
            free_nodes,
        )


def _check_finite(layer: Layer) -> None:
    if weights := layer.weights:
        parts = (distinct(weights.filters), weights.scale, weights.bias)
        if not all(np.isfinite(part).all() for part in parts):
            raise InputError(f"the weights of {layer.name!r} hold NaN or infinity")


def lower(graph: Graph, conv_only: bool) -> Network:
    lowering = _Lowering(graph, conv_only)
    for node in graph.nodes:
        lowering.visit(node)
    network = lowering.network()
    for layer in network.layers:
        _check_finite(layer)
    if not network.layers:
        hosted = [node for step in network.steps if isinstance(step, Host) for node in step.nodes]
        hint = "; ".join(f"{node.name} ({node.op}): {node.reason}" for node in hosted[:4])
        raise InputError("nothing to map: no node of this model can run on the mesh", hint)
    return network
