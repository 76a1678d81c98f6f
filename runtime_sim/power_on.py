"""The state of the machine at the start of a step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grammars.languages.isa import DMA_QUEUE_DEPTH
from grammars.languages.master import Config
from grammars.languages.packets import config_words, packet_words
from grammars.target.machine import TICKS, Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, new_record
from grammars.tooling.jit.primitives import LANES
from runtime_sim.assembler import Assembly
from runtime_sim.kernel import state
from runtime_sim.kernel.calendar import NEVER, NONE
from runtime_sim.kernel.fabric import Noc, build_noc
from runtime_sim.kernel.races import READ_BLOCK
from runtime_sim.kernel.state import Endpoints, Machine

_EVENTS_AT_A_TIME = 1 << 16


@dataclass(frozen=True)
class Memory:
    """The words that outlive a step."""

    dram: Array  # [port, address], or [address] for one port
    sram: Array  # [core, address]


def _control(target: Target, dram_words: int, cycle_limit: int, arithmetic: bool) -> Record:
    return new_record(
        state.CONTROL,
        p_ox=target.core.p_ox,
        p_of=target.core.p_of,
        sram_words=target.core.sram_words,
        sram_rate=target.core.sram_words_per_cycle,
        vector_cycles=target.core.vector_cycles,
        core_mhz=target.core.clock_mhz,
        noc_mhz=target.noc.clock_mhz,
        flit_words=target.noc.flit_words,
        packet_words=packet_words(target.noc),
        peer_access=target.noc.peer_access,
        master_node=target.mesh.node(target.mesh.master),
        reads_in_flight=target.noc.reads_in_flight,
        dram_latency=target.dram_latency_cycles,
        dram_words=dram_words,
        cycle_limit=cycle_limit,
        arithmetic=arithmetic,
        next_wake=NEVER,
    )


def _dram_ports(target: Target) -> Array:
    ports = np.zeros(target.dram.ports, state.DRAM_PORT)
    ports["index"], ports["bus"] = np.arange(len(ports)), NONE
    ports["node"] = [target.mesh.node(position) for position in target.dram_positions]
    ports["read_until"] = NEVER if len(ports) == 1 else 0
    return ports


def _network(
    target: Target, core_nodes: Array, dram_nodes: Array, send_order: Sequence[int]
) -> tuple[Noc, Endpoints]:
    noc, count = build_noc(target), len(core_nodes)
    noc.nodes["pace"][core_nodes] = round(TICKS * target.dmani_flit_cycles)
    noc.nodes["pace"][dram_nodes] = round(TICKS * target.dram_flit_cycles)
    core_at, dram_port_at = np.full((2, len(noc.nodes)), NONE)
    core_at[core_nodes], dram_port_at[dram_nodes] = np.arange(count), np.arange(len(dram_nodes))
    slots = 1 << (count * target.noc.reads_in_flight).bit_length()
    return noc, Endpoints(
        wake_at=np.full(count, NEVER),
        core_at=core_at,
        dram_port_at=dram_port_at,
        send_order=np.array(send_order, np.int64),
        asks=np.empty((count, slots if target.noc.peer_access else 0), state.ASK),
        reads=np.empty((len(dram_nodes), slots), state.ASK),
    )


def new_history(target: Target) -> Array:
    """Room for the race checks. Steps may share it in turn, since fresh memory is slow to get."""
    sharing = len(target.core_positions) if target.noc.peer_access else 0
    return np.empty((READ_BLOCK, sharing, target.core.sram_words // READ_BLOCK + 1), state.HISTORY)


def power_on(
    target: Target,
    dram_words: int,
    configs: Sequence[Config],
    assembly: Assembly,
    cycle_limit: int,
    memory: Memory | None,
    tracing: bool,
    history: Array | None = None,
) -> tuple[Machine, Noc, Endpoints]:
    """Without `memory`, the machine keeps time and counts events but moves no words."""
    positions = target.core_positions
    count, sram_words = len(positions), target.core.sram_words
    cores = np.zeros(count, state.CORE)
    cores["index"] = np.arange(count)
    cores["node"] = [target.mesh.node(position) for position in positions]
    cores["remote_low"], cores["sending"] = NEVER, NONE
    dram_ports = _dram_ports(target)
    registers = np.tile(assembly.registers, (count, 1))
    send_order = [positions.index(config.core) for config in configs]
    for index, config in zip(send_order, configs, strict=True):
        routine = assembly.routines[config.program]
        cores["entry"][index] = routine.entry
        cores["config_words"][index] = config_words(len(config.params))
        for name, value in config.params.items():
            registers[index, routine.params[name]] = value
    extents = np.zeros(len(assembly.code), state.EXTENT)
    extents["low"] = NEVER
    history = new_history(target) if history is None else history
    history[-1] = 0  # each block starts as one stretch
    _, sharing, blocks = history.shape
    computing = count if memory else 0
    lanes = -(-target.core.p_ox // LANES) * LANES
    no_words = np.zeros((0, 0), np.int16)
    machine = Machine(
        control=_control(target, dram_words, cycle_limit, memory is not None),
        cores=cores,
        dram_ports=dram_ports,
        code=assembly.code,
        registers=registers,
        transfers=np.zeros((count, DMA_QUEUE_DEPTH), state.TRANSFER),
        sram=memory.sram if memory else no_words,
        dram=memory.dram.reshape(len(dram_ports), dram_words) if memory else no_words,
        accumulators=np.zeros((computing, target.core.p_of, lanes), np.int32),
        lines=np.zeros((computing, sram_words + LANES), np.int16),
        mailboxes=np.zeros((sharing, sharing), state.MAILBOX),
        history=history,
        blocks=np.zeros((sharing, blocks), state.BLOCK),
        dram_extents=extents,
        events=np.zeros(_EVENTS_AT_A_TIME if tracing else 0, state.EVENT),
    )
    return machine, *_network(target, cores["node"], dram_ports["node"], send_order)
