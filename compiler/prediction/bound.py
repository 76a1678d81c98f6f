"""The words that must cross the DRAM ports: for a step as it is mapped, and for the network."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, prod

import numpy as np

from compiler.ir.layers import Layer, Network, View
from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import Task
from compiler.ir.sizes import Span
from compiler.network_passes.fuse import fusable_chains
from grammars.bundle.manifest import Unavoidable
from grammars.bundle.walks import Walk
from grammars.target.machine import Target
from grammars.tooling.arrays import Array


@dataclass(frozen=True)
class Bound:
    mac_cycles: int  # every MAC unit of every core busy
    dram_words: int  # the weights, and each needed word of the feature maps that lie in DRAM, once
    dram_cycles: int
    weight_words: int | None = None  # all its constants, whichever step loads them
    map_words: int | None = None  # the part of `dram_words` that is feature maps

    @property
    def cycles(self) -> int:
        return max(self.mac_cycles, self.dram_cycles)


def _distinct(*walks: Walk) -> int:
    return prod(size for walk in walks for size, stride in walk if stride)


def _needed(layer: Layer, role: Role) -> int:
    """The words of an operand that the layer cannot do without."""
    image, channel, row, column = layer.uses[role].access
    geometry = layer.operator.geometry
    height, width = _distinct(row), _distinct(column)
    if role == IFMAP:
        height, width = (
            min(height, geometry.rows.elements_read),
            min(width, geometry.columns.elements_read),
        )
    return _distinct(image, channel) * height * width


def lower_bound(task: Task, target: Target) -> Bound:
    """Weights that the step before loads for it are that step's, and count for neither."""
    choice = task.choice
    operands = (each for each in choice.work.operands if not choice.home(each.role))
    own = (each for each in operands if not (choice.preloaded and each.is_weights))
    words = sum(_needed(task.layers[each.stage], each.layer_role) for each in own)
    macs = sum(layer.macs for layer in task.layers)
    maps = (each for each in choice.work.operands if each.pixels and not choice.home(each.role))
    uses = (use for layer in task.layers for use in layer.uses.values())
    return Bound(
        ceil(macs / target.mac_units),
        words,
        ceil(words / target.dram_words_per_cycle),
        weight_words=sum(use.words for use in uses if not use.tensor),
        map_words=sum(_needed(task.layers[each.stage], each.layer_role) for each in maps),
    )


def _covered(spans: Span, size: int) -> Array:
    """The entries of an axis that lie in any of some spans of one length."""
    entries = np.add.outer(np.ravel(spans.start), np.arange(spans.length))
    return np.unique(entries[(entries >= 0) & (entries < size)])


def _unread_macs(chain: Sequence[Layer]) -> int:
    """Those of rows and columns that a later stride skips, which a fused step may leave out."""
    _, _, height, width = chain[-1].operator.geometry.output
    rows, columns, unread = np.arange(height), np.arange(width), 0
    for later, layer in pairwise(reversed(chain)):
        whole, output = later.operator.whole, layer.operator.geometry.output
        out = whole.out._replace(rows=Span(rows, 1), columns=Span(columns, 1))
        needed = later.operator.needs(whole._replace(out=out))
        rows, columns = _covered(needed.rows, output.height), _covered(needed.columns, output.width)
        unread += layer.macs - layer.macs * len(rows) * len(columns) // output.pixels
    return unread


def unavoidable_words(network: Network) -> Unavoidable:
    """What the host gives the mesh, and takes from it, counts as inputs and outputs."""
    uses = [
        (layer, role, use.tensor) for layer in network.layers for role, use in layer.uses.items()
    ]
    most_read, given, taken = (dict.fromkeys(network.public, 0) for _ in range(3))
    for layer, role, tensor in uses:
        if tensor in most_read and role != OFMAP:
            most_read[tensor] = max(most_read[tensor], _needed(layer, role))
    views: list[tuple[bool, View]] = [
        (name in network.from_host, view) for name, view in network.exposed.items()
    ]
    for from_host, (tensor, _, axes) in views:
        given[tensor] += _distinct(*axes) * from_host
        taken[tensor] = max(taken[tensor], _distinct(*axes) * (not from_host))
    return Unavoidable(
        weights=sum(
            use.words for layer in network.layers for use in layer.uses.values() if not use.tensor
        ),
        inputs=sum(min(given[name], most_read[name]) for name in given),
        outputs=sum(max(taken[name] - given[name], 0) for name in given),
        unread_macs=sum(map(_unread_macs, fusable_chains(network)[1])),
    )
