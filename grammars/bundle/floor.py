"""The time that no mapping of a model on a target can beat."""

from math import ceil
from typing import NamedTuple

from grammars.bundle.manifest import Unavoidable
from grammars.languages.packets import OVERHEAD_FLITS, packet_words
from grammars.target.machine import Target

_PACE_STEPS = 256  # a slow bus is timed to this fraction of a cycle


class Floor(NamedTuple):
    mac_cycles: int  # with every MAC unit busy
    dram_cycles: int  # for the weights, inputs and outputs to cross the DRAM ports once

    @property
    def cycles(self) -> int:
        return max(self)


def dram_cycles(loads: float, stores: float, target: Target) -> float:
    """Core cycles for some words to cross the ports in full packets.

    Each direction has its own link, on which a packet also takes its set-up. The bus is shared.
    """
    noc, pace = target.noc, int(target.dram_flit_cycles * _PACE_STEPS) / _PACE_STEPS
    reads, writes = (words / packet_words(noc) for words in (loads, stores))
    link = max(reads, writes) * (noc.packet_flits + noc.header_cycles)
    bus = (reads + writes) * (noc.packet_flits - OVERHEAD_FLITS) * pace + reads * (pace + 1)
    return max(link, bus) / target.clock_ratio / target.dram.ports


def floor_of(macs: int, words: Unavoidable, target: Target) -> Floor:
    moving = dram_cycles(words.weights + words.inputs, words.outputs, target)
    return Floor(ceil(max(macs - words.unread_macs, 0) / target.mac_units), ceil(moving))
