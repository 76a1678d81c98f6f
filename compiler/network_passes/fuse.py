"""Finds the chains of layers in which each feeds only the next, and puts each chain in a row."""

from collections import Counter
from dataclasses import replace

from compiler.ir.layers import Host, Layer, Network
from compiler.ir.operator import IFMAP, OFMAP

Chain = tuple[Layer, ...]


def fusable_chains(network: Network) -> tuple[Network, list[Chain]]:
    """The reordered network, and every layer in its chain. Any run of a chain can be one step."""
    touches = Counter(use.tensor for layer in network.layers for use in layer.uses.values())
    groups: list[Chain | Host] = []
    made_in: dict[str, int] = {}  # the last group that wrote each tensor
    for step in network.steps:
        if isinstance(step, Host):
            written = (network.exposed[name] for name in step.outputs if name in network.exposed)
            made_in |= {view.tensor: len(groups) for view in written}
            groups.append(step)
            continue
        source = step.uses[IFMAP]
        home = made_in.get(source.tensor, -1)
        chain = groups[home] if home >= 0 else None
        private = touches[source.tensor] == 2 and source.tensor not in network.public
        ready = all(made_in.get(name, -1) <= home for name in step.inputs)
        if isinstance(chain, tuple) and private and ready and chain[-1].uses[OFMAP] == source:
            groups[home] = (*chain, step)
        else:
            home = len(groups)
            groups.append((step,))
        made_in[step.output] = max(made_in.get(step.output, -1), home)
    steps = (step for group in groups for step in (group if isinstance(group, tuple) else (group,)))
    chains = [group for group in groups if isinstance(group, tuple)]
    return replace(network, steps=tuple(steps)), chains
