"""What moving one operand takes of each resource, for many pipelined plans at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compiler.ir.operator import FILTERS, OFMAP, Layout, Role
from compiler.ir.plans import Home, Local, Spread
from compiler.ir.sizes import Size, larger
from compiler.ir.work import Operand
from compiler.mapping.best.flows import Flow, Flows
from compiler.prediction.predict import routers_between
from grammars.languages.packets import OVERHEAD_FLITS, REQUEST_FLITS, packet_words
from grammars.target.energy import Activity, energy_of
from grammars.target.machine import Target
from grammars.tooling.arrays import Array

_AMID_PEERS = 1.15  # how much slower ports are whose links also carry words between cores


class Ledger(NamedTuple):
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


class _Traffic(NamedTuple):
    """The packets of one operand, of all cores together."""

    flow: Flow
    loads: bool
    share: Size  # that comes from the tensor's home; the rest is forwarded
    packets: Size
    flits: Size
    routers: Size  # on a packet's way
    at_cores: Size  # NoC cycles for which they hold the cores' ports
    on_links: Size  # and each link on their way


def as_rows(amounts: Sequence[Size], candidates: int) -> Array:
    """One block of single precision, so that one addition sums all entries of two ledgers."""
    rows = np.empty((len(amounts), candidates), np.float32)
    for at, amount in enumerate(amounts):
        rows[at] = amount
    return rows


def _event_prices(target: Target) -> dict[str, float]:
    nothing = Activity._make([0] * len(Activity._fields))
    return {
        name: energy_of(nothing._replace(**{name: 1}), target).total for name in Activity._fields
    }


class Ledgers:
    def __init__(self, flows: Flows, target: Target) -> None:
        self.flows, self.target, self.cores = flows, target, flows.cores
        self.pj = _event_prices(target)
        places = np.array(target.core_positions)
        routers = np.mean([routers_between(places, port) for port in target.dram_positions], axis=0)
        self._dram_routers = np.maximum.accumulate(routers)[self.cores - 1]
        self._peer_routers = (target.mesh.width + target.mesh.height) / 3 + 1
        # Cores that queue at one port leave another idle, as in any closed queueing network.
        self.port_crowding = 1 + (target.dram.ports - 1) / np.asarray(self.cores, np.float32)
        if target.dram.ports > 1 and target.noc.peer_access:
            self.port_crowding *= _AMID_PEERS
        self._known: dict[tuple[Role, Home, bool, bool], Array] = {}

    def _copied(self, flow: Flow) -> Ledger:
        cycles = 2 * flow.words / self.target.core.sram_words_per_cycle + flow.transfers / 2
        word_pj = self.pj["sram_loads"] + self.pj["sram_stores"]
        return Ledger(copying=cycles / self.cores, energy_pj=word_pj * flow.words)

    def _routers(self, operand: Operand, home: Spread | None, share: Size) -> Size:
        """On a packet's way, if a share comes from the tensor's home and the rest is forwarded.

        Cores with close numbers are close in the mesh, and rows vary slowest among the slices.
        """
        flows, parts, routers = self.flows, self.flows.parts, self._dram_routers
        if home:
            bands = flows.strips if flows.work.layout == Layout.FLAT else parts.rows
            apart = (home.cores / bands + home.cores - self.cores) / 3 + 0.5
            routers = np.minimum(apart + 1, self._peer_routers)
        if isinstance(share, int):
            return routers
        apart = 2 * (parts.out_channels if operand.own_role == FILTERS else 1)
        return share * routers + (1 - share) * np.minimum(apart + 1, self._peer_routers)

    def _streaming(self, flits: Size, packets: Size, routers: Size) -> Size:
        """How long packets hold each link. What the buffers cannot take goes at the core's pace."""
        noc, core_pace = self.target.noc, self.target.dmani_flit_cycles
        if core_pace <= noc.link_flit_cycles:
            return flits * noc.link_flit_cycles
        unbuffered = flits - packets * routers * noc.buffer_flits
        return larger(flits * noc.link_flit_cycles, unbuffered * core_pace)

    def _traffic(self, operand: Operand, home: Spread | None, forwarded: bool) -> _Traffic:
        flow, noc = self.flows.by_role[operand.role], self.target.noc
        transfers = flow.transfers
        if home and not operand.rows_fit(home.pixels):
            transfers = transfers * (1 + (flow.run - 1) / home.pixels)
        packets = transfers * np.ceil(flow.words / transfers / packet_words(noc))
        flits = flow.words / noc.flit_words + packets * OVERHEAD_FLITS
        pace = max(self.target.dmani_flit_cycles, noc.link_flit_cycles)
        share = 1 / self.flows.sharers[operand.own_role] if forwarded else 1
        routers = self._routers(operand, home, share)
        times = flits * pace + packets * noc.header_cycles, self._streaming(flits, packets, routers)
        return _Traffic(flow, operand.role != OFMAP, share, packets, flits, routers, *times)

    def _in_the_mesh(self, traffic: _Traffic, from_dram: bool) -> Ledger:
        """A read also waits for its round trip, which it shares with the others in flight."""
        noc, flow, routers = self.target.noc, traffic.flow, traffic.routers
        own = traffic.at_cores / self.cores
        if traffic.loads:
            round_trip = 2 * routers * (noc.header_cycles + 1) + REQUEST_FLITS - noc.header_cycles
            round_trip = round_trip + self.target.dram_latency_cycles * from_dram
            waits = traffic.packets * round_trip / self.cores
            own = np.maximum((own + waits) / noc.reads_in_flight, own)
        hops = routers * traffic.on_links
        pj = self.pj["flit_hops"] * routers * traffic.flits + self.pj["sram_stores"] * flow.words
        exposed = {"exposed_dmani": own * flow.exposed, "exposed_hops": hops * flow.exposed}
        return Ledger(dmani=own, flit_hops=hops, energy_pj=pj, **exposed)

    def _down_a_tree(self, ledger: Ledger, traffic: _Traffic) -> Ledger:
        """Each turn, a core signals its parent and a child, and waits for the same from them."""
        exposed, turns = traffic.flow.exposed, self.flows.cadence.turns
        levels = np.floor(np.log2(1 / traffic.share)) + 0.5
        signals = 2 * (OVERHEAD_FLITS + traffic.routers * self.target.noc.header_cycles) * turns
        return ledger._replace(
            peer_ports=2 * traffic.at_cores / self.cores,
            lag=levels * 1.5 * ledger.dmani * exposed,
            dmani=ledger.dmani + signals * (exposed < 1),
        )

    def _at_the_owners(self, ledger: Ledger, traffic: _Traffic, home: Spread) -> Ledger:
        """Cores that differ only in their channels turn to the same few owners together."""
        in_a_tile = np.maximum(traffic.flow.pixels / home.pixels, 1.5)
        owners = np.minimum(in_a_tile * self.flows.bands * self.flows.strips, home.runs)
        return ledger._replace(
            peer_ports=ledger.peer_ports + traffic.share * traffic.at_cores / owners,
            energy_pj=ledger.energy_pj + self.pj["sram_loads"] * traffic.flow.words,
        )

    def _at_the_ports(self, ledger: Ledger, traffic: _Traffic, striped: bool) -> Ledger:
        target, flow, loads = self.target, traffic.flow, traffic.loads
        header, words = target.noc.header_cycles, traffic.share * flow.words
        pj = ledger.energy_pj + self.pj["sram_loads"] * (flow.words - words)
        share = traffic.share / (target.dram.ports if striped else 1)
        on_bus = larger(traffic.flits * target.dram_flit_cycles, traffic.on_links)
        busy = share * (on_bus + traffic.packets * header / target.dram_flit_cycles)
        return ledger._replace(
            read_port=busy if loads else 0,
            write_port=share * traffic.packets * (REQUEST_FLITS + header) if loads else busy,
            bus=share * on_bus,
            exposed_bus=busy * flow.exposed,
            dram_words=words,
            energy_pj=pj + self.pj["dram_loads" if loads else "dram_stores"] * words,
        )

    def _sent(self, operand: Operand, home: Spread | None, forwarded: bool) -> Ledger:
        traffic = self._traffic(operand, home, forwarded)
        ledger = self._in_the_mesh(traffic, from_dram=not home)
        if forwarded:
            ledger = self._down_a_tree(ledger, traffic)
        if home:
            return self._at_the_owners(ledger, traffic, home)
        return self._at_the_ports(ledger, traffic, operand.is_weights or operand.stripes.pixels > 0)

    def _without_first(self, operand: Operand, forwarded: bool) -> Ledger:
        """The step before has loaded the first tile, though that may still have to be forwarded."""
        whole = Ledger(*self.of(operand, None, forwarded, False))
        rest = 1 - self.flows.by_role[operand.role].exposed
        on_port = {name: getattr(whole, name) * rest for name in ("read_port", "write_port", "bus")}
        ahead = larger(whole.exposed_bus * self.port_crowding, whole.exposed_dmani)
        ledger = whole._replace(**on_port, exposed_bus=0, ahead=ahead)
        if forwarded:
            return ledger
        later = {"dmani": whole.dmani * rest, "flit_hops": whole.flit_hops * rest}
        return ledger._replace(**later, exposed_dmani=0, exposed_hops=0)

    def of(self, operand: Operand, home: Home, forwarded: bool, preloaded: bool) -> Array:
        """A `Ledger` as rows."""
        key = (operand.role, home, forwarded, preloaded)
        if key not in self._known:
            if isinstance(home, Local):
                ledger = self._copied(self.flows.by_role[operand.role])
            elif preloaded:
                ledger = self._without_first(operand, forwarded)
            else:
                ledger = self._sent(operand, home, forwarded)
            self._known[key] = as_rows(ledger, len(self.cores))
        return self._known[key]
