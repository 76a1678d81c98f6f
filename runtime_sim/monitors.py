"""What the machine's counters say after a step."""

from dataclasses import dataclass

from grammars.bundle.manifest import MeshStep
from grammars.bundle.results import LayerResult
from grammars.target.energy import Activity
from grammars.target.machine import Position, Target
from runtime_sim.kernel.noc import DIRECTIONS, PORTS, Noc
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
class Monitors:
    dram_loads: int  # words
    dram_stores: int
    dram_busy: float  # the share of the time that the bus was held
    cores: tuple[CoreMonitor, ...]  # the active ones
    ports: tuple[PortMonitor, ...]  # those that saw a packet


@dataclass(frozen=True)
class MeasuredLayer(LayerResult):
    monitors: Monitors


def _cores(machine: Machine, target: Target, cycles: int) -> tuple[CoreMonitor, ...]:
    counters = ("macs", "computing", "waiting", "sram_loads", "sram_stores")
    return tuple(
        CoreMonitor(
            position=target.mesh.core_positions[core["index"]],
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


def read_monitors(machine: Machine, noc: Noc, step: MeshStep, target: Target) -> MeasuredLayer:
    control = machine.control
    cycles = -(-int(control["now"]) * target.core.clock_mhz // target.noc.clock_mhz)
    totals = ("macs", "vector_ops", "sram_loads", "sram_stores")
    activity = Activity(
        cycles=cycles,
        active_cores=int(machine.cores["active"].sum()),
        dram_loads=int(control["dram_loads"]),
        dram_stores=int(control["dram_stores"]),
        packet_hops=int(noc.ports["packets"].sum()),
        flit_hops=int(noc.ports["passed"].sum()),
        **{name: int(machine.cores[name].sum()) for name in totals},
    )
    monitors = Monitors(
        dram_loads=activity.dram_loads,
        dram_stores=activity.dram_stores,
        dram_busy=float(control["dram_busy"] / max(control["now"], 1)),
        cores=_cores(machine, target, cycles),
        ports=_ports(noc),
    )
    return MeasuredLayer(**vars(LayerResult.of(step, activity, target)), monitors=monitors)
