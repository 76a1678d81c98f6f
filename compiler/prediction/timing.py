"""How long the events of a step take."""

import numpy as np

from compiler.prediction import queues
from compiler.prediction.events import ACTION, OWNER, PEER
from compiler.prediction.links import build_network
from compiler.prediction.queues import DRAM, Action, Queues, run_queues
from grammars.languages.isa import DMA_QUEUE_DEPTH
from grammars.languages.packets import (
    OVERHEAD_FLITS,
    config_words,
    packet_words,
    packetise,
)
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import new_record


def _play(events: Array, starts: Array, target: Target) -> float:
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


def duration(events: Array, cores: int, param_count: int, target: Target) -> float:
    """NoC cycles from the master's first configuration to the last packet's arrival."""
    mesh, noc = target.mesh, target.noc
    packets, payload = packetise(config_words(param_count), noc)
    flits = payload + OVERHEAD_FLITS * packets
    routers = np.abs(np.array(mesh.core_positions[:cores]) - mesh.master).sum(axis=1) + 1
    sent = np.arange(1, cores + 1) * (flits + noc.setup_cycles * packets)
    starts = sent + routers * (noc.setup_cycles + 1) - noc.setup_cycles
    return _play(_with_reports(events, cores), starts, target)
