"""What the machine's counters say after a step."""

from dataclasses import dataclass

from grammars.bundle.manifest import MeshStep
from grammars.bundle.results import LayerResult
from grammars.target.energy import Activity
from grammars.target.machine import Position, Target
from runtime_sim.kernel.fabric import DIRECTIONS, PORTS, Noc
from runtime_sim.kernel.state import Machine


@dataclass(frozen=True)
class CoreMonitor:
    position: Position
    macs: int
    computing: int  # core cycles; these three add up to the layer's
    waiting: int
    idle: int
    sram_loads: int  # words
    sram_stores: int


@dataclass(frozen=True)
class PortMonitor:
    """A router's input port, named after the side that its flits come from."""

    router: Position
    port: str
    packets: int
    flits: int
    stall_cycles: int  # NoC cycles that head packets spent beyond their set-up and length


@dataclass(frozen=True)
class DramMonitor:
    position: Position
    loads: int  # words
    stores: int
    busy: float  # the share of the time that its bus was held


@dataclass(frozen=True)
class Monitors:
    dram_loads: int  # words
    dram_stores: int
    dram_busy: float  # the mean of the ports' `busy`
    cores: tuple[CoreMonitor, ...]  # the active ones
    ports: tuple[PortMonitor, ...]  # those that saw a packet
    dram_ports: tuple[DramMonitor, ...]


@dataclass(frozen=True)
class MeasuredLayer(LayerResult):
    monitors: Monitors


def _cores(machine: Machine, target: Target, cycles: int) -> tuple[CoreMonitor, ...]:
    counters = ("macs", "computing", "waiting", "sram_loads", "sram_stores")
    return tuple(
        CoreMonitor(
            position=target.core_positions[core["index"]],
            idle=int(cycles - core["computing"] - core["waiting"]),
            **{name: int(core[name]) for name in counters},
        )
        for core in machine.cores
        if core["active"]
    )


def _ports(noc: Noc) -> tuple[PortMonitor, ...]:
    positions = noc.nodes[["x", "y"]].tolist()
    return tuple(
        PortMonitor(positions[index // PORTS], DIRECTIONS[index % PORTS], *counts)
        for index, counts in enumerate(noc.ports[["packets", "passed", "stalled"]].tolist())
        if counts[0]
    )


def _dram_ports(machine: Machine, target: Target) -> tuple[DramMonitor, ...]:
    counters = machine.dram_ports[["loads", "stores", "busy"]].tolist()
    return tuple(
        DramMonitor(position, loads, stores, busy / max(int(machine.control["now"]), 1))
        for position, (loads, stores, busy) in zip(target.dram_positions, counters, strict=True)
    )


def read_monitors(machine: Machine, noc: Noc, step: MeshStep, target: Target) -> MeasuredLayer:
    control = machine.control
    cycles = -(-int(control["now"]) * target.core.clock_mhz // target.noc.clock_mhz)
    totals = ("macs", "vector_ops", "sram_loads", "sram_stores")
    activity = Activity(
        cycles=cycles,
        active_cores=int(machine.cores["active"].sum()),
        dram_loads=int(machine.dram_ports["loads"].sum()),
        dram_stores=int(machine.dram_ports["stores"].sum()),
        packet_hops=int(noc.ports["packets"].sum()),
        flit_hops=int(noc.ports["passed"].sum()),
        **{name: int(machine.cores[name].sum()) for name in totals},
    )
    dram_ports = _dram_ports(machine, target)
    monitors = Monitors(
        dram_loads=activity.dram_loads,
        dram_stores=activity.dram_stores,
        dram_busy=sum(port.busy for port in dram_ports) / len(dram_ports),
        cores=_cores(machine, target, cycles),
        ports=_ports(noc),
        dram_ports=dram_ports,
    )
    return MeasuredLayer(**vars(LayerResult.of(step, activity, target)), monitors=monitors)
