"""Finds the residual adds and pools that can run inside the layer that feeds them."""

from collections import Counter
from dataclasses import replace

from compiler.ir.layers import Host, Kind, Layer, Network
from compiler.ir.work import Work, tiles_exactly


def private_tensors(network: Network) -> Counter[str]:
    """How often layers read each tensor that only layers touch, and only by that one name."""
    public = {*network.outputs, *network.aliases, *(a.parent for a in network.aliases.values())}
    public |= {name for step in network.steps if isinstance(step, Host) for name in step.inputs}
    made = {layer.output for layer in network.layers} - public
    return Counter(name for layer in network.layers for name in layer.inputs if name in made)


def _extends(chain: tuple[Layer, ...], layer: Layer) -> bool:
    """A chain is a layer with weights, perhaps an add, and then perhaps a pool."""
    first, last, new = chain[0].geometry, chain[-1].geometry, layer.geometry
    if not first.kind.has_weights or last.kind.is_pool:
        return False
    if new.kind == Kind.ADD:
        return len(chain) == 1 and new.batch == first.batch
    same_image = (new.batch, new.rows.size, new.columns.size) == (
        first.batch,
        first.rows.out,
        first.columns.out,
    )
    return new.kind.is_pool and same_image and tiles_exactly(new) and not first.is_dense


def fusable_chains(network: Network) -> tuple[Network, list[tuple[Layer, ...]]]:
    """The network with each chain's layers in a row, and every layer in its chain."""
    uses = private_tensors(network)
    groups: list[tuple[Layer, ...] | Host] = []
    made_in: dict[str, int] = {}  # the last group that wrote each piece of memory
    for step in network.steps:
        if isinstance(step, Host):
            made_in |= {network.root(name)[0]: len(groups) for name in step.outputs}
            groups.append(step)
            continue
        ready = {name: made_in.get(network.root(name)[0], -1) for name in step.inputs}
        inputs = tuple(sorted(step.inputs, key=lambda name: (-ready[name], uses[name] != 1)))
        home = ready[inputs[0]]
        chain = groups[home] if uses[inputs[0]] == 1 else None
        if isinstance(chain, tuple) and chain[-1].output == inputs[0] and _extends(chain, step):
            groups[home] = (*chain, replace(step, inputs=inputs))
        else:
            home = len(groups)
            groups.append((step,))
        root = network.root(step.output)[0]
        made_in[root] = max(made_in.get(root, -1), home)
    steps = (step for group in groups for step in (group if isinstance(group, tuple) else (group,)))
    return replace(network, steps=tuple(steps)), [
        group for group in groups if isinstance(group, tuple)
    ]


def fused(layers: tuple[Layer, ...]) -> Work:
    kinds = {layer.geometry.kind: layer.geometry for layer in layers[1:]}
    return Work(
        layers[0].geometry, Kind.ADD in kinds, kinds.get(Kind.MAX) or kinds.get(Kind.AVERAGE)
    )
