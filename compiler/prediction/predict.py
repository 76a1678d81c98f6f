"""The accurate prediction of a step: exact counts of its events, and its time from queueing."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np

from compiler.ir.nest import Nest
from compiler.prediction.events import ACTION, AMOUNT, OWNER, unroll
from compiler.prediction.queues import DRAM, Action
from compiler.prediction.timing import duration
from grammars.bundle.results import ComputeCycles
from grammars.languages.packets import (
    OVERHEAD_FLITS,
    REQUEST_FLITS,
    config_words,
    packetise,
)
from grammars.target.energy import Activity
from grammars.target.machine import Position, Target
from grammars.tooling.arrays import Array

_BUSY_ENOUGH = 0.7


@dataclass(frozen=True)
class Prediction:
    activity: Activity
    compute_share: float  # of the time, on the busiest core
    dram_share: float
    dram_words: Mapping[str, int]  # by the parameter that holds the address
    compute_cycles: ComputeCycles

    @property
    def limit(self) -> str:
        """The resource that is busy for most of the time, or the waiting between them."""
        if max(self.compute_share, self.dram_share) < _BUSY_ENOUGH:
            return "latency"
        return "compute" if self.compute_share >= self.dram_share else "DRAM"


def routers_between(here: Array, there: Array | Position) -> Array:
    apart = np.abs(here - there)
    return np.asarray(apart[..., 0] + apart[..., 1] + 1)


def predict(nest: Nest, target: Target) -> Prediction:
    mesh, noc, unrolled = target.mesh, target.noc, unroll(nest, target.core)
    events, compute = unrolled.events, unrolled.compute
    places = np.array([*target.core_positions, *target.dram_positions[::-1]])  # port p is -1 - p

    config_packets, config_payload = packetise(config_words(len(nest.params)), noc)
    config_flits = config_payload + OVERHEAD_FLITS * config_packets
    to_master = routers_between(places[: nest.cores], mesh.master)
    noc_cycles = duration(events, nest.cores, len(nest.params), target)

    owner, action, words, peer = events.compress(events[ACTION] >= Action.READ, axis=1)
    reads, far = action == Action.READ, peer <= DRAM
    packets, payload = packetise(words, noc)
    packets += action == Action.SIGNAL
    flits = payload + packets * (OVERHEAD_FLITS + REQUEST_FLITS * reads)
    routers = routers_between(places.take(owner, axis=0), places.take(peer, axis=0))
    dram_loads = int(words[far & reads].sum())
    dram_stores = int(words[far & ~reads].sum())
    between_cores = int(words[~far].sum())
    activity = Activity(
        cycles=ceil(noc_cycles / target.clock_ratio),
        active_cores=nest.cores + len(np.unique(peer[peer >= nest.cores])),
        macs=compute.macs,
        vector_ops=compute.vector_ops,
        sram_loads=compute.sram_loads + dram_stores + between_cores,
        sram_stores=compute.sram_stores + dram_loads + between_cores,
        dram_loads=dram_loads,
        dram_stores=dram_stores,
        packet_hops=int((packets * (1 + reads)) @ routers + (config_packets + 1) * to_master.sum()),
        flit_hops=int(flits @ routers + (config_flits + OVERHEAD_FLITS) * to_master.sum()),
    )
    computing = events.compress(events[ACTION] == Action.COMPUTE, axis=1)
    by_core = np.bincount(computing[OWNER], computing[AMOUNT])
    arithmetic = ComputeCycles(int(by_core.sum()), int(by_core.max()))
    busiest = arithmetic.busiest_core / activity.cycles
    moved = (payload + OVERHEAD_FLITS * packets) * target.dram_flit_cycles
    at_port = moved + noc.header_cycles * packets
    loads = ((far, moved), (far & reads, at_port), (far & ~reads, at_port))
    dram_busy = max(np.bincount(DRAM - peer[on], each[on], 1).max() for on, each in loads)
    shares = float(busiest), float(dram_busy / noc_cycles)
    return Prediction(activity, *shares, unrolled.dram_words, arithmetic)
