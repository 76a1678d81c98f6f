"""What the machine's counters say after a step."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from grammars.bundle.manifest import MeshStep
from grammars.bundle.results import ComputeCycles, LayerResult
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


def _summed(monitors: Iterable[Any], *keys: str) -> tuple[Any, ...]:
    """Those that agree in the fields `keys` become one, with the sums of their other fields."""
    found: dict[object, Any] = {}
    for each in monitors:
        key = tuple(getattr(each, name) for name in keys)
        if old := found.get(key):
            counts = (name for name in vars(each) if name not in keys)
            each = replace(old, **{n: getattr(old, n) + getattr(each, n) for n in counts})
        found[key] = each
    return tuple(found.values())


@dataclass(frozen=True)
class MeasuredLayer(LayerResult):
    monitors: Monitors

    def plus(self, later: Self) -> Self:
        """A core that one of the runs leaves out is idle for all of that run."""
        both, a, b = super().plus(later), self.monitors, later.monitors
        cores = _summed((*a.cores, *b.cores), "position")
        weighted = (
            replace(port, busy=port.busy * run.cycles / max(both.cycles, 1))
            for run in (self, later)
            for port in run.monitors.dram_ports
        )
        dram_ports = _summed(weighted, "position")
        monitors = Monitors(
            dram_loads=a.dram_loads + b.dram_loads,
            dram_stores=a.dram_stores + b.dram_stores,
            dram_busy=sum(port.busy for port in dram_ports) / len(dram_ports),
            cores=tuple(replace(c, idle=both.cycles - c.computing - c.waiting) for c in cores),
            ports=_summed((*a.ports, *b.ports), "router", "port"),
            dram_ports=dram_ports,
        )
        return replace(both, monitors=monitors)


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
    busy = [core.computing for core in monitors.cores]
    compute = ComputeCycles(sum(busy), max(busy, default=0))
    result = replace(LayerResult.of(step, activity, target), compute_cycles=compute)
    return MeasuredLayer(**vars(result), monitors=monitors)
