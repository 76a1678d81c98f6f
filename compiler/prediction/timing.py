"""How long the events of a step take. Nothing here is fitted, or shared with the simulator."""

import numpy as np

from compiler.prediction import queues
from compiler.prediction.agenda import NEVER, NONE
from compiler.prediction.events import ACTION, AMOUNT, OWNER, PEER
from compiler.prediction.network import build_network
from compiler.prediction.stations import STATION, play
from grammars.languages.isa import DMA_QUEUE_DEPTH
from grammars.languages.packets import config_words, packet_words
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import new_record


def _queues(events: Array, active: int, param_count: int, target: Target) -> queues.Queues:
    settings = new_record(
        queues.SETTINGS,
        core_mhz=target.core.clock_mhz,
        noc_mhz=target.noc.clock_mhz,
        flit_words=target.noc.flit_words,
        packet_words=packet_words(target.noc),
        reads_in_flight=target.noc.reads_in_flight,
        dram_latency=target.dram_latency_cycles,
        config_words=config_words(param_count),
        active=active,
        master=target.mesh.node(target.mesh.master),
    )
    cores = np.zeros(active, queues.CORE)
    limits = np.searchsorted(events[OWNER], np.arange(active + 1))
    cores["next"], cores["end"] = limits[:-1], limits[1:]
    actions, amounts, peers = (
        np.require(events[row], np.int64, ["C", "W"]) for row in (ACTION, AMOUNT, PEER)
    )
    transfers = np.empty((active, DMA_QUEUE_DEPTH), queues.TRANSFER)
    signals = np.zeros((active, active), queues.SIGNALS)
    return queues.Queues(settings, cores, actions, amounts, peers, transfers, signals)


def duration(events: Array, cores: int, param_count: int, target: Target) -> int:
    """NoC cycles from the master's first configuration to the last packet's arrival."""
    mesh, peers = target.mesh, events[PEER]
    assert -target.dram.ports <= peers.min(initial=-1) <= peers.max(initial=-1) < mesh.cores
    seats = np.array(
        [mesh.node(at) for at in (*target.core_positions, *target.dram_positions[::-1])]
    )
    stations = np.zeros(mesh.width * mesh.height, STATION)
    stations["core"] = stations["write"] = stations["first"] = NONE
    stations["core"][seats[: mesh.cores]] = np.arange(mesh.cores)
    stations["buffers_answers"][seats[mesh.cores :]] = target.dram.ports > 1
    stations["job_at"] = NEVER
    stations["job_at"][mesh.node(mesh.master)] = 0
    state = _queues(events, cores, param_count, target)
    play(state, build_network(target), stations, seats)
    assert (state.cores["next"] > state.cores["end"]).all(), "the schedule deadlocks"
    return int(state.settings["end"])
