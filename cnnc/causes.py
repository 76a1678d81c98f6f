"""Why a network takes longer than its floor: the excess, split into causes that add up.

A step's transfers and arithmetic overlap, so a cause has no time of its own. Each step climbs a
ladder instead, from its share of the floor to its real time. A rung is the time that the step would
need with one more thing counted, and a cause is charged what its rung adds to those below.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from backends.mapping_file import LayerMapping, MappingFile
from grammars.bundle.floor import dram_cycles, floor_of
from grammars.bundle.manifest import Manifest, MeshStep
from grammars.bundle.results import LayerResult, Performance
from grammars.target.machine import Target


class Cause(StrEnum):
    """In the order of the ladder."""

    IMBALANCE = "imbalance"
    FEATURE_MAPS = "feature_maps"
    RELOADS = "reloads"
    PARTIAL_SUMS = "partial_sums"
    IDLE_LANES = "idle_lanes"
    IDLE_CORES = "idle_cores"
    WAITING = "waiting"


class Traffic(NamedTuple):
    """A step's DRAM words, by why they move."""

    required: int  # its part of the network's weights, inputs and outputs, once each
    feature_maps: int  # between steps, once each time that one is stored or used
    reloads: int
    partial_sums: int


@dataclass(frozen=True)
class StepSplit:
    name: str
    floor_cycles: int  # its share of the network's floor
    cycles: Mapping[Cause, int]
    traffic: Traffic


@dataclass(frozen=True)
class Split:
    floor_is_macs: bool  # or else the DRAM ports set it
    steps: Sequence[StepSplit]

    def cycles(self, cause: Cause) -> int:
        return sum(step.cycles[cause] for step in self.steps)

    @property
    def ranked(self) -> list[Cause]:
        """The causes that cost anything, largest first."""
        return sorted(filter(self.cycles, Cause), key=self.cycles, reverse=True)

    def culprits(self, cause: Cause) -> list[StepSplit]:
        charged = (step for step in self.steps if step.cycles[cause])
        return sorted(charged, key=lambda step: -step.cycles[cause])

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {
                "cause": str(cause),
                "cycles": self.cycles(cause),
                "layers": {step.name: step.cycles[cause] for step in self.culprits(cause)},
            }
            for cause in self.ranked
        ]


def _dealt(total: int, weights: Sequence[int]) -> list[int]:
    """Whole shares in proportion to `weights`. They add up to `total`, unless all weights are 0."""
    whole = sum(weights) or 1
    marks = (total * reached // whole for reached in accumulate(weights, initial=0))
    return [end - begin for begin, end in pairwise(marks)]


def _dealt_within(total: int, weights: Sequence[int], limits: Sequence[int]) -> list[int]:
    """What a share has past its limit goes to those with room."""
    shares = list(map(min, _dealt(total, weights), limits))
    room = [limit - share for limit, share in zip(limits, shares, strict=True)]
    return [a + b for a, b in zip(shares, _dealt(total - sum(shares), room), strict=True)]


def _words_in_dram(names: Sequence[str], manifest: Manifest) -> int:
    tensors = (manifest.tensors[name] for name in names)
    return sum(tensor.words for tensor in tensors if tensor.address is not None)


def _once(step: MeshStep, entry: LayerMapping, manifest: Manifest) -> tuple[int, int]:
    """The words of a step's weights, and of its feature maps in DRAM. Format 1 has only the sum."""
    bound = entry.bound
    if bound.weight_words is not None and bound.map_words is not None:
        return bound.weight_words, bound.map_words
    maps = min(bound.dram_words, _words_in_dram((*step.inputs, step.output), manifest))
    return bound.dram_words - maps, maps


def _at_the_edges(manifest: Manifest) -> list[int]:
    """Each step's part of the words that come from the user or the host, and go back."""

    def owners(names: Sequence[str]) -> set[str]:
        return {manifest.tensors[n].within or n for n in names if n in manifest.tensors}

    hosts, rows, words = manifest.host_steps, manifest.rows, manifest.unavoidable
    unread = owners([*(p.name for p in manifest.inputs), *(n for s in hosts for n in s.outputs)])
    taken = owners([*manifest.outputs, *(name for step in hosts for name in step.inputs)])
    reads = []
    for step in rows:
        first = owners(step.inputs) & unread
        reads.append(_words_in_dram(list(first), manifest))
        unread -= first
    writes = [_words_in_dram(list(owners([step.output]) & taken), manifest) for step in rows]
    shares = _dealt(words.inputs, reads), _dealt(words.outputs, writes)
    return [inputs + outputs for inputs, outputs in zip(*shares, strict=True)]


def _traffic(
    layers: Sequence[LayerResult], mapping: MappingFile, manifest: Manifest
) -> Iterator[Traffic]:
    """From the last step to the first, since a step may load weights for the one after it."""
    steps = zip(layers, manifest.rows, mapping.layers, _at_the_edges(manifest), strict=True)
    owed = 0
    for layer, step, entry, edge_words in reversed(list(steps)):
        own_weights, maps = _once(step, entry, manifest)
        partial_sums = layer.dram_words_by.partial_sums
        rest = layer.dram_words - partial_sums
        maps = min(maps, rest)
        weights = min(own_weights + owed, rest - maps, layer.dram_words_by.weights)
        owed = (owed + own_weights - weights) * bool(entry.prefetch)
        edge = min(edge_words, maps)
        yield Traffic(weights + edge, maps - edge, rest - maps - weights, partial_sums)


def _climb(layer: LayerResult, traffic: Traffic, floor: int, target: Target) -> dict[Cause, int]:
    by, compute = layer.dram_words_by, layer.compute_cycles
    stores = by.outputs + by.partial_sums / 2
    moving = dram_cycles(layer.dram_words - stores, stores, target)
    rungs = (
        max(layer.macs / target.mac_units, moving * traffic.required / max(layer.dram_words, 1)),
        moving,
        compute.all_cores / target.mesh.cores,
        compute.busiest_core,
        layer.cycles,
    )
    heights = accumulate((min(round(rung), layer.cycles) for rung in rungs), max, initial=floor)
    imbalance, words, *later = (high - low for low, high in pairwise(heights))
    return dict(zip(Cause, (imbalance, *_dealt(words, traffic[1:]), *later), strict=True))


def split_of(
    performance: Performance, manifest: Manifest, mapping: MappingFile | None
) -> Split | None:
    """None for a part of a network, and for one that edits have made faster than its floor."""
    total, layers, target = performance.total, performance.layers, manifest.target
    if not (mapping and total.floor_cycles and total.floor_cycles <= total.cycles):
        return None
    traffic = list(_traffic(layers, mapping, manifest))[::-1]
    floor = floor_of(total.macs, manifest.unavoidable, target)
    is_macs = floor.mac_cycles >= floor.dram_cycles
    work = [layer.macs for layer in layers] if is_macs else [each.required for each in traffic]
    shares = _dealt_within(total.floor_cycles, work, [layer.cycles for layer in layers])
    steps = [
        StepSplit(layer.name, share, _climb(layer, words, share, target), words)
        for layer, words, share in zip(layers, traffic, shares, strict=True)
    ]
    return Split(is_macs, steps)
