"""Offers each node to the operators, and makes a `Network` of what they take and decline."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import Graph, operator
from compiler.ir.geometry import Access, Extent
from compiler.ir.layers import Host, Layer, Network, Use, View
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.operators import takers
from grammars.bundle.manifest import HostNode
from grammars.errors import InputError
from grammars.tooling.arrays import distinct
from grammars.tooling.onnx_tools import reads

Hosted = tuple[NodeProto, str]  # with the reason
_OWN_ROUNDING = ("QuantizeLinear", "DequantizeLinear")
_BEFORE, _AMONG, _AFTER = range(3)  # the layers


def _visit(node: NodeProto, draft: Draft) -> None:
    op, steps = operator(node), len(draft.steps)
    reason = (
        "the model's own rounding" if op in _OWN_ROUNDING else "the cores have no such operation"
    )
    for take in takers(op):
        try:
            take(node, draft)
            return
        except StaysOnHost as refusal:
            reason = str(refusal)
            draft.take_back(steps)
    draft.steps.append((node, "--conv-only" if draft.conv_only and op != "Conv" else reason))


def _phases(draft: Draft) -> Callable[[Layer | Hosted], int]:
    """A host node goes before all layers or after all if it can, and otherwise among them."""
    graph, meshed = draft.graph, set(draft.on_mesh)
    in_layers = {name for step in draft.steps if isinstance(step, Layer) for name in step.nodes}
    for node in graph.nodes:
        if node.name in in_layers or meshed.intersection(reads(node)):
            meshed.update(node.output)
    needed: set[str] = set()
    for node in reversed(graph.nodes):
        if node.name in in_layers or needed.intersection(node.output):
            needed.update(reads(node))

    def phase(step: Layer | Hosted) -> int:
        if isinstance(step, Layer):
            return _AMONG
        if meshed.isdisjoint(step[0].output):
            return _BEFORE
        return _AMONG if needed.intersection(step[0].output) else _AFTER

    return phase


def _host_step(entries: Sequence[Hosted], graph: Graph, trip: bool) -> Host:
    nodes = [node for node, _ in entries]
    names = {node.name for node in nodes}
    made = [name for node in nodes for name in node.output if name]
    inputs = dict.fromkeys(name for node in nodes for name in reads(node) if name not in made)
    needed = (
        name
        for name in made
        if name in graph.outputs or any(user.name not in names for user in graph.consumers[name])
    )
    listed = (HostNode(name=node.name, op=node.op_type, reason=why) for node, why in entries)
    return Host(tuple(listed), tuple(inputs), tuple(needed), trip)


def _grouped(draft: Draft, placed: Mapping[str, View]) -> Iterator[Layer | Host]:
    """A host step ends before it would read a `Concat` that it has yet to write its part of."""
    entries: list[Hosted] = []
    written: set[str] = set()
    phase = _phases(draft)
    for step in sorted(draft.steps, key=phase):
        sources = () if isinstance(step, Layer) else draft.on_mesh.intersection(reads(step[0]))
        if entries and (
            isinstance(step, Layer) or written & {placed[name].tensor for name in sources}
        ):
            yield _host_step(entries, draft.graph, phase(entries[0]) == _AMONG)
            entries, written = [], set()
        if isinstance(step, Layer):
            yield step
        else:
            entries.append(step)
            written |= {placed[name].tensor for name in step[0].output if name in placed}
    if entries:
        yield _host_step(entries, draft.graph, phase(entries[0]) == _AMONG)


def _model_names(
    draft: Draft, placed: Mapping[str, View], extents: Mapping[str, Extent]
) -> dict[str, str]:
    """A tensor in memory takes the name of the model's tensor that it holds, if there is one."""
    names = {name: name for name in extents}
    for name, view in placed.items():
        same = views.is_in_order(view) and views.extent_of(view.shape) == extents[view.tensor]
        preferred = names[view.tensor] == view.tensor or name in draft.folded
        if same and preferred and len(view.shape) > 1:
            names[view.tensor] = name
    return names


def _network(draft: Draft) -> Network:
    graph, memory = draft.graph, draft.memory
    placed = {name: memory.resolved(*view) for name, view in draft.views.items()}
    extents = dict(memory.owner(name)[:2] for name in memory.extents)
    names = _model_names(draft, placed, extents)

    def moved(use: Use) -> Use:
        if not use.tensor:
            return use
        tensor, offset, axes = memory.resolved(*use)
        return Use(names[tensor], offset, Access(*axes))

    steps = tuple(
        replace(step, uses={role: moved(use) for role, use in step.uses.items()})
        if isinstance(step, Layer)
        else step
        for step in _grouped(draft, placed)
    )
    used = {use.tensor for step in steps if isinstance(step, Layer) for use in step.uses.values()}
    inputs = tuple(port.name for port in graph.inputs)
    hosted = (name for s in steps if isinstance(s, Host) for name in (*s.inputs, *s.outputs))
    exposed = {
        name: placed[name]._replace(tensor=names[placed[name].tensor])
        for name in (*inputs, *hosted, *graph.outputs)
        if name in placed and names[placed[name].tensor] in used
    }
    tensors = {names[name]: extent for name, extent in extents.items() if names[name] in used}
    batches = {port.shape[0] for port in graph.inputs if port.shape}
    batch = max(batches, default=1)
    return Network(steps, inputs, graph.outputs, tensors, exposed, tuple(draft.free_nodes), batch)


def _check_finite(layer: Layer) -> None:
    weights = (
        each.value
        for name, each in layer.constants.items()
        if name not in layer.uses or name == "filters"
    )
    if not all(np.isfinite(distinct(value)).all() for value in weights):
        raise InputError(f"the weights of {layer.name!r} hold NaN or infinity")


def lower(graph: Graph, conv_only: bool) -> Network:
    draft = Draft(graph, conv_only)
    for node in graph.nodes:
        if node.name not in draft.done:
            _visit(node, draft)
    network = _network(draft)
    for layer in network.layers:
        _check_finite(layer)
    if not network.layers:
        hosted = [node for step in network.steps if isinstance(step, Host) for node in step.nodes]
        hint = "; ".join(f"{node.name} ({node.op}): {node.reason}" for node in hosted[:4])
        raise InputError("nothing to map: no node of this model can run on the mesh", hint)
    return network
