"""The state of the machine at the start of a step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grammars.bundle.manifest import Manifest
from grammars.languages.isa import DMA_QUEUE_DEPTH
from grammars.languages.master import Config
from grammars.languages.packets import config_words, packet_words
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, new_record
from runtime_sim.assembler import Assembly
from runtime_sim.kernel import state
from runtime_sim.kernel.noc import NONE, TICKS, Noc, build_noc
from runtime_sim.kernel.races import READ_BLOCK
from runtime_sim.kernel.state import NEVER, Endpoints, Machine

_EVENTS_AT_A_TIME = 1 << 16


@dataclass(frozen=True)
class Memory:
    """The words that outlive a step."""

    dram: Array
    sram: Array  # [core, address]


def _control(manifest: Manifest, cycle_limit: int, arithmetic: bool) -> Record:
    target = manifest.target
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
        dram_node=target.mesh.node(target.mesh.dram),
        dram_words=manifest.dram_words,
        cycle_limit=cycle_limit,
        arithmetic=arithmetic,
        next_wake=NEVER,
        bus=NONE,
    )


def _network(target: Target, core_nodes: Array, send_order: Sequence[int]) -> tuple[Noc, Endpoints]:
    noc, count = build_noc(target), len(core_nodes)
    noc.nodes["pace"][core_nodes] = round(TICKS * target.dmani_flit_cycles)
    noc.nodes["pace"][target.mesh.node(target.mesh.dram)] = round(TICKS * target.dram_flit_cycles)
    core_at = np.full(len(noc.nodes), NONE)
    core_at[core_nodes] = np.arange(count)
    return noc, Endpoints(
        wake_at=np.full(count, NEVER),
        core_at=core_at,
        send_order=np.array(send_order, np.int64),
        asks=np.zeros((count, count if target.noc.peer_access else 0), state.ASK),
        reads=np.zeros(count, state.ASK),
    )


def power_on(
    manifest: Manifest,
    configs: Sequence[Config],
    assembly: Assembly,
    cycle_limit: int,
    memory: Memory | None,
    tracing: bool,
) -> tuple[Machine, Noc, Endpoints]:
    """Without `memory`, the machine keeps time and counts events but moves no words."""
    target, positions = manifest.target, manifest.target.mesh.core_positions
    count, sram_words = len(positions), target.core.sram_words
    cores = np.zeros(count, state.CORE)
    cores["index"] = np.arange(count)
    cores["node"] = [target.mesh.node(position) for position in positions]
    cores["remote_low"] = NEVER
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
    computing, sharing = count if memory else 0, count if target.noc.peer_access else 0
    machine = Machine(
        control=_control(manifest, cycle_limit, memory is not None),
        cores=cores,
        code=assembly.code,
        registers=registers,
        transfers=np.zeros((count, DMA_QUEUE_DEPTH), state.TRANSFER),
        sram=memory.sram if memory else np.zeros((0, 0), np.int16),
        dram=memory.dram if memory else np.zeros(0, np.int16),
        accumulators=np.zeros((computing, target.core.p_of, target.core.p_ox), np.int32),
        lines=np.zeros((computing, sram_words + target.core.p_ox), np.int16),
        mailboxes=np.zeros((sharing, sharing), state.MAILBOX),
        history=np.zeros((sharing, sram_words), state.HISTORY),
        local_reads=np.zeros((sharing, sram_words // READ_BLOCK + 1), np.int64),
        dram_extents=extents,
        events=np.zeros(_EVENTS_AT_A_TIME if tracing else 0, state.EVENT),
    )
    return machine, *_network(target, cores["node"], send_order)
