"""A closed-form time and energy for many pipelined plans at once.

It has the causes of the accurate prediction, with averages in place of each transfer. Its job is
to find the few plans that deserve that prediction.
"""

from collections.abc import Iterable
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from compiler.ir.operator import FILTERS, OFMAP, Layout, Role
from compiler.ir.plans import Home, Homes, Local, Spread
from compiler.ir.sizes import Size, larger
from compiler.ir.work import Operand
from compiler.mapping.best.candidates import Candidates
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.flows import Flow, Flows
from compiler.prediction.predict import routers_between
from grammars.languages.packets import OVERHEAD_FLITS, REQUEST_FLITS, packet_words
from grammars.target.energy import Activity, energy_of
from grammars.target.machine import Target

_HOLD_UP = 0.1
_SLACK_WEIGHT = 0.015  # of two plans with one bottleneck, prefer that with more slack elsewhere
_AMID_PEERS = 1.15  # how much slower ports are whose links also carry words between cores
_CONFIG_FLITS = 12
# A saturated wormhole mesh keeps about a quarter of its links busy, and a small one more.
_SATURATION, _LINKS_FOR_A_SIDE = 0.25, 2.4


class _Ledger(NamedTuple):
    """NoC cycles of each resource: in all, and in the parts that nothing overlaps."""

    read_port: Size = 0  # of a DRAM interface
    write_port: Size = 0
    bus: Size = 0
    dmani: Size = 0  # of one core
    peer_ports: Size = 0
    flit_hops: Size = 0
    copying: Size = 0  # core cycles
    lag: Size = 0
    exposed_bus: Size = 0
    exposed_dmani: Size = 0
    exposed_hops: Size = 0
    dram_words: Size = 0
    energy_pj: Size = 0
    ahead: Size = 0  # of the DRAM, in the step before


class Estimate(NamedTuple):
    cost: Cost
    idle_cycles: Size  # of the DRAM
    ahead_cycles: Size  # that the step before spends on this one's weights


def _total(amounts: Iterable[Size]) -> Size:
    """Most entries are a plain 0, and adding that to an array takes as long as any addition."""
    terms = [amount for amount in amounts if not isinstance(amount, int) or amount]
    return reduce(add, terms) if terms else 0


def _compact(amounts: Iterable[Size]) -> list[Size]:
    return [each.astype(np.float32) if isinstance(each, np.ndarray) else each for each in amounts]


def _energy(target: Target, **counts: Size) -> Size:
    return energy_of(Activity(**dict.fromkeys(Activity._fields, 0) | counts), target).total


class Estimator:
    def __init__(self, candidates: Candidates, target: Target) -> None:
        self.flows, self.target, self.work = Flows(candidates), target, candidates.work
        self.cores = self.flows.cores
        places = np.array(target.core_positions)
        routers = np.mean([routers_between(places, port) for port in target.dram_positions], axis=0)
        self.dram_routers = np.maximum.accumulate(routers)[self.cores - 1]
        self.peer_routers = (target.mesh.width + target.mesh.height) / 3 + 1
        width, height = target.mesh.width, target.mesh.height
        links = 4 * width * height - 2 * (width + height)
        self.usable_links = max(_SATURATION * links, _LINKS_FOR_A_SIDE * (width + height))
        # Cores that queue at one port leave another idle, as in any closed queueing network.
        self.port_crowding = 1 + (target.dram.ports - 1) / np.asarray(self.cores, np.float32)
        if target.dram.ports > 1 and target.noc.peer_access:
            self.port_crowding *= _AMID_PEERS
        self._ledgers: dict[tuple[Role, Home, bool, bool], _Ledger] = {}
        self._pj = {name: _energy(target, **{name: 1}) for name in Activity._fields}

    def _copied(self, flow: Flow) -> _Ledger:
        cycles = 2 * flow.words / self.target.core.sram_words_per_cycle + flow.transfers / 2
        word_pj = self._pj["sram_loads"] + self._pj["sram_stores"]
        return _Ledger(copying=cycles / self.cores, energy_pj=word_pj * flow.words)

    def _routers(self, operand: Operand, home: Spread | None, share: Size) -> Size:
        """On a packet's way, if a share comes from the tensor's home and the rest is forwarded.

        Cores with close numbers are close in the mesh, and rows vary slowest among the slices.
        """
        flows, parts, routers = self.flows, self.flows.parts, self.dram_routers
        if home:
            bands = flows.strips if self.work.layout == Layout.FLAT else parts.rows
            apart = (home.cores / bands + home.cores - self.cores) / 3 + 0.5
            routers = np.minimum(apart + 1, self.peer_routers)
        if isinstance(share, int):
            return routers
        apart = 2 * (parts.out_channels if operand.own_role == FILTERS else 1)
        return share * routers + (1 - share) * np.minimum(apart + 1, self.peer_routers)

    def _streaming(self, flits: Size, packets: Size, routers: Size) -> Size:
        """How long packets hold each link. What the buffers cannot take goes at the core's pace."""
        noc, core_pace = self.target.noc, self.target.dmani_flit_cycles
        if core_pace <= noc.link_flit_cycles:
            return flits * noc.link_flit_cycles
        unbuffered = flits - packets * routers * noc.buffer_flits
        return larger(flits * noc.link_flit_cycles, unbuffered * core_pace)

    def _sent(self, operand: Operand, home: Spread | None, forwarded: bool) -> _Ledger:
        flow, target, noc = self.flows.by_role[operand.role], self.target, self.target.noc
        transfers, loads = flow.transfers, operand.role != OFMAP
        if home and not operand.rows_fit(home.pixels):
            transfers = transfers * (1 + (flow.run - 1) / home.pixels)
        packets = transfers * np.ceil(flow.words / transfers / packet_words(noc))
        flits = flow.words / noc.flit_words + packets * OVERHEAD_FLITS
        port = flits * max(target.dmani_flit_cycles, noc.link_flit_cycles)
        port = port + packets * noc.header_cycles
        share = 1 / self.flows.sharers(operand.own_role) if forwarded else 1
        own, routers = port / self.cores, self._routers(operand, home, share)
        if loads:
            round_trip = 2 * routers * (noc.header_cycles + 1) + REQUEST_FLITS - noc.header_cycles
            round_trip = round_trip + target.dram_latency_cycles * (not home)
            own = np.maximum((own + packets * round_trip / self.cores) / noc.reads_in_flight, own)
        pj = self._pj["flit_hops"] * routers * flits + self._pj["sram_stores"] * flow.words
        streaming = self._streaming(flits, packets, routers)
        hops = routers * streaming
        ledger = _Ledger(dmani=own, flit_hops=hops)
        ledger = ledger._replace(exposed_dmani=own * flow.exposed, exposed_hops=hops * flow.exposed)
        if forwarded:
            levels = np.floor(np.log2(1 / share)) + 0.5
            lag = levels * 1.5 * own * flow.exposed
            # Each turn, a core signals its parent and a child, and waits for the same from them.
            signals = 2 * (OVERHEAD_FLITS + routers * noc.header_cycles) * self.flows.cadence.turns
            signals = signals * (flow.exposed < 1)
            ledger = ledger._replace(peer_ports=2 * port / self.cores, lag=lag, dmani=own + signals)
        if home:
            # Cores that differ only in their channels turn to the same few owners together.
            in_a_tile = np.maximum(flow.pixels / home.pixels, 1.5)
            owners = np.minimum(in_a_tile * self.flows.bands * self.flows.strips, home.runs)
            serving = ledger.peer_ports + share * port / owners
            pj = pj + self._pj["sram_loads"] * flow.words
            return ledger._replace(peer_ports=serving, energy_pj=pj)
        words = share * flow.words
        pj = pj + self._pj["sram_loads"] * (flow.words - words)
        share = share / (target.dram.ports if operand.is_weights or operand.stripes.pixels else 1)
        on_bus = larger(flits * target.dram_flit_cycles, streaming)
        busy = share * (on_bus + packets * noc.header_cycles / target.dram_flit_cycles)
        return ledger._replace(
            read_port=busy if loads else 0,
            write_port=share * packets * (REQUEST_FLITS + noc.header_cycles) if loads else busy,
            bus=share * on_bus,
            exposed_bus=busy * flow.exposed,
            dram_words=words,
            energy_pj=pj + self._pj["dram_loads" if loads else "dram_stores"] * words,
        )

    def _without_first(self, operand: Operand, forwarded: bool) -> _Ledger:
        """The step before has loaded the first tile, though that may still have to be forwarded."""
        whole = self._ledger(operand, None, forwarded, False)
        rest = 1 - self.flows.by_role[operand.role].exposed
        on_port = {name: getattr(whole, name) * rest for name in ("read_port", "write_port", "bus")}
        ahead = larger(whole.exposed_bus * self.port_crowding, whole.exposed_dmani)
        ledger = whole._replace(**on_port, exposed_bus=0, ahead=ahead)
        if forwarded:
            return ledger
        later = {"dmani": whole.dmani * rest, "flit_hops": whole.flit_hops * rest}
        return ledger._replace(**later, exposed_dmani=0, exposed_hops=0)

    def _ledger(self, operand: Operand, home: Home, forwarded: bool, preloaded: bool) -> _Ledger:
        key = (operand.role, home, forwarded, preloaded)
        if key not in self._ledgers:
            if isinstance(home, Local):
                ledger = self._copied(self.flows.by_role[operand.role])
            else:
                ledger = (
                    self._without_first(operand, forwarded)
                    if preloaded
                    else self._sent(operand, home, forwarded)
                )
            self._ledgers[key] = _Ledger(*_compact(ledger))
        return self._ledgers[key]

    @cached_property
    def _fixed(self) -> list[Size]:
        """What no home changes: the cycles and energy of computing, and of starting the cores."""
        compute, noc = self.flows.compute, self.target.noc
        pj = sum(self._pj[name] * getattr(compute, name) for name in compute._fields[1:])
        configuring = self.cores * (_CONFIG_FLITS * 64 / noc.flit_bits + noc.header_cycles)
        return _compact((compute.cycles, pj, configuring, 1 / self.flows.cadence.turns, self.cores))

    def estimate(
        self, homes: Homes, forward: tuple[Role, ...], preloaded: bool = False
    ) -> Estimate:
        target, at, ratio = self.target, dict(homes), self.target.clock_ratio
        entries = (
            self._ledger(
                each, at.get(each.role), each.own_role in forward, preloaded and each.is_weights
            )
            for each in self.work.operands
        )
        ledger = _Ledger(*map(_total, zip(*entries, strict=True)))
        cycles, compute_pj, configuring, last_share, cores = self._fixed
        computing = _total((cycles, ledger.copying)) * ratio
        last_turn = computing * last_share
        dram = larger(larger(ledger.read_port, ledger.write_port), ledger.bus) * self.port_crowding
        exposed = larger(ledger.exposed_dmani, ledger.exposed_hops / self.usable_links)
        exposed = larger(exposed, ledger.exposed_bus)
        limits = (computing + exposed, dram - ledger.exposed_bus + exposed + last_turn)
        in_mesh = larger(ledger.dmani, ledger.peer_ports)
        in_mesh = larger(in_mesh, ledger.flit_hops / self.usable_links) + last_turn
        at_the_ends = np.maximum(*limits)
        slowest = np.maximum(at_the_ends, in_mesh)
        # Waits in the mesh come in bursts: the nearer it is to the limit, the more it holds up.
        nearness = np.square(np.square(np.minimum(at_the_ends, in_mesh) / slowest))
        slack = _SLACK_WEIGHT * (_total(limits) + in_mesh - slowest) + _HOLD_UP * slowest * nearness
        duration = _total((configuring, slowest, slack, ledger.lag)) / ratio
        active = (
            target.mesh.cores if any(isinstance(home, Spread) for home in at.values()) else cores
        )
        cycle_pj = target.energy.idle_pj * active + self._pj["cycles"]
        cost = Cost(
            duration, compute_pj + ledger.energy_pj + duration * cycle_pj, ledger.dram_words
        )
        return Estimate(cost, (slowest - dram) / ratio, ledger.ahead / ratio)
