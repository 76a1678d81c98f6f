"""The accurate prediction of a step: exact counts of its events, and its time from queueing."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from compiler.ir.nest import Nest
from compiler.prediction import queues
from compiler.prediction.events import ACTION, AMOUNT, OWNER, PEER, unroll
from compiler.prediction.links import build_network
from compiler.prediction.queues import DRAM, Action, Queues, run_queues
from grammars.languages.isa import DMA_QUEUE_DEPTH
from grammars.languages.packets import (
    OVERHEAD_FLITS,
    REQUEST_FLITS,
    config_words,
    packet_words,
    packetise,
)
from grammars.target.energy import Activity
from grammars.target.machine import Position, Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import new_record

_BUSY_ENOUGH = 0.7


@dataclass(frozen=True)
class Prediction:
    activity: Activity
    compute_share: float  # of the time, on the busiest core
    dram_share: float

    @property
    def limit(self) -> str:
        """The resource that is busy for most of the time, or the waiting between them."""
        if max(self.compute_share, self.dram_share) < _BUSY_ENOUGH:
            return "latency"
        return "compute" if self.compute_share >= self.dram_share else "DRAM"


def routers_between(here: Array, there: Array | Position) -> Array:
    return np.asarray(np.abs(here - there).sum(axis=-1) + 1)


def _duration(events: Array, starts: Array, target: Target) -> float:
    """NoC cycles until the last packet arrives, when core `i` starts at `starts[i]`."""
    mesh, noc, active = target.mesh, target.noc, len(starts)
    slowest_link = max(1.0, 2 / noc.buffer_flits)  # a credit takes two cycles to come back
    settings = new_record(
        queues.SETTINGS,
        master=mesh.node(mesh.master),
        dram=mesh.node(mesh.dram),
        flit_words=noc.flit_words,
        packet_words=packet_words(noc),
        ratio=target.clock_ratio,
        core_pace=max(target.dmani_flit_cycles, slowest_link),
        dram_pace=target.dram_flit_cycles,
    )
    cores = np.zeros(max(active, events[PEER].max() + 1), queues.CORE)
    cores["node"] = [mesh.node(position) for position in mesh.core_positions[: len(cores)]]
    cores["next"] = np.searchsorted(events[OWNER], np.arange(len(cores)))
    cores["end"] = np.searchsorted(events[OWNER], np.arange(len(cores)), side="right")
    cores["time"][:active] = starts
    state = Queues(
        settings,
        cores,
        np.ascontiguousarray(events[ACTION:].T).view(queues.EVENT).ravel(),
        np.zeros((active, DMA_QUEUE_DEPTH), queues.TRANSFER),
        np.zeros((active, active), queues.SIGNALS),
        build_network(target),
    )
    run_queues(state, active)
    assert (cores["next"] == cores["end"]).all(), "the schedule deadlocks"
    return float(settings["end"])


def _with_reports(events: Array, cores: int) -> Array:
    reports = np.array([(core, Action.REPORT, 0, DRAM) for core in range(cores)]).T
    return np.insert(
        events, np.searchsorted(events[OWNER], reports[OWNER], "right"), reports, axis=1
    )


def predict(nest: Nest, target: Target) -> Prediction:
    mesh, noc, unrolled = target.mesh, target.noc, unroll(nest, target.core)
    events, compute = unrolled.events, unrolled.compute
    places = np.array([*mesh.core_positions, mesh.dram])  # so that DRAM, -1, finds its place

    config_packets, config_payload = packetise(config_words(len(nest.params)), noc)
    config_flits = config_payload + OVERHEAD_FLITS * config_packets
    to_master = routers_between(places[: nest.cores], mesh.master)
    sent = np.arange(1, nest.cores + 1) * (config_flits + noc.setup_cycles * config_packets)
    starts = sent + to_master * (noc.setup_cycles + 1) - noc.setup_cycles
    duration = _duration(_with_reports(events, nest.cores), starts, target)

    owner, action, words, peer = events[:, events[ACTION] >= Action.READ]
    reads, far = action == Action.READ, peer == DRAM
    packets, payload = packetise(words, noc)
    packets += action == Action.SIGNAL
    flits = payload + packets * (OVERHEAD_FLITS + REQUEST_FLITS * reads)
    routers = routers_between(places[owner], places[peer])
    dram_loads = int(words[far & reads].sum())
    dram_stores = int(words[far & ~reads].sum())
    between_cores = int(words[~far].sum())
    activity = Activity(
        cycles=ceil(duration / target.clock_ratio),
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
    computing = events[:, events[ACTION] == Action.COMPUTE]
    busiest = np.bincount(computing[OWNER], computing[AMOUNT]).max() / activity.cycles
    moved = (payload + OVERHEAD_FLITS * packets) * target.dram_flit_cycles
    at_port = moved + noc.setup_cycles * packets
    dram_busy = max(moved[far].sum(), at_port[far & reads].sum(), at_port[far & ~reads].sum())
    return Prediction(activity, float(busiest), float(dram_busy / duration))
