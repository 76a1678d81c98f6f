"""A closed-form time and energy for many pipelined plans at once.

It has the causes of the accurate prediction, with averages in place of each transfer. Its job is
to find the few plans that deserve that prediction.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from math import prod
from operator import add
from typing import Any, NamedTuple

import numpy as np

from compiler.ir.cadence import Cadence, pick
from compiler.ir.layers import Kind
from compiler.ir.plans import Grid, Home, Homes, Local, Spread
from compiler.ir.work import Layout, Role, ceil_div
from compiler.prediction.compute import ComputeCost, compute_cost
from compiler.prediction.predict import routers_between
from grammars.languages.packets import OVERHEAD_FLITS, REQUEST_FLITS, packet_words
from grammars.target.energy import Activity
from grammars.target.machine import Target

_SLACK_WEIGHT = 0.03  # of two plans with one bottleneck, prefer that with more slack elsewhere
_CONFIG_FLITS = 12
_LEDGERS_KEPT = 64  # one tensor's costs recur in every combination of the others' homes


@dataclass(frozen=True)
class _Flow:
    """All cores' transfers of one tensor."""

    words: Any
    transfers: Any
    exposed: Any  # the share that nothing overlaps: the first load, or the last store
    run: Any = 1  # words in a row


class _Ledger(NamedTuple):
    """NoC cycles of each resource: in all, and in the parts that nothing overlaps."""

    read_port: Any = 0  # of the DRAM interface
    write_port: Any = 0
    bus: Any = 0
    dmani: Any = 0  # of one core
    peer_ports: Any = 0
    copying: Any = 0  # core cycles
    lag: Any = 0
    exposed_bus: Any = 0
    exposed_dmani: Any = 0
    dram_words: Any = 0
    sram_words: Any = 0
    flits: Any = 0


def _total(amounts: Iterable[Any]) -> Any:
    """Most entries are a plain 0, and adding that to an array takes as long as any addition."""
    terms = [amount for amount in amounts if not isinstance(amount, int) or amount]
    return reduce(add, terms) if terms else 0


class Estimator:
    def __init__(self, cadence: Cadence, parts: Grid, extent: Grid, target: Target) -> None:
        self.cadence = cadence
        self.parts = parts
        self.extent = extent
        self.target = target
        self.work = cadence.work
        self.geometry = cadence.work.geometry
        self.cores = prod(parts)
        routers = routers_between(np.array(target.mesh.core_positions), target.mesh.dram)
        self.dram_routers = routers[self.cores - 1]
        self.peer_routers = (target.mesh.width + target.mesh.height) / 3 + 1

    def sharers(self, role: Role) -> Any:
        """How many cores load the same words."""
        if role == Role.FILTERS:
            return self.parts.rows * self.parts.columns
        return 1 if self.geometry.kind.channelwise else self.parts.out_channels

    @cached_property
    def compute(self) -> ComputeCost:
        """Of the largest slice, with each tile's idle lanes."""
        work = self.work
        core = self.target.core
        tile = self.cadence.tile
        extent = self.extent

        def padded(length: Any, size: Any, lanes: int) -> Any:
            whole = length // size * ceil_div(size, lanes) + ceil_div(length % size, lanes)
            return np.where(size % lanes, (whole - 1) * lanes + 1, length) if lanes > 1 else length

        geometry = self.geometry
        width = padded(extent.columns, tile.out_width, core.p_ox)
        channels = extent.out_channels
        rows = extent.rows
        repeats = extent.groups * geometry.batch
        if geometry.kind == Kind.CONV:
            channels = np.maximum(padded(channels, tile.out_channels, core.p_of), channels)
        if work.layout == Layout.STACKED:
            rows, repeats = tile.out_rows, repeats * rows / tile.out_rows
        size = (core, channels, rows, np.maximum(width, extent.columns))
        parts = [(1, compute_cost(geometry, work.layout, *size, geometry.in_channels))]
        if geometry.kind == Kind.CONV:
            parts.append(
                (self.cadence.in_tiles - 1, compute_cost(geometry, work.layout, *size, 0, 0, 0))
            )
        if work.adds:
            parts.append((1, compute_cost(work.add_geometry, Layout.PLAIN, *size)))
        if work.pool:
            pooled = (
                ceil_div(rows, work.window.rows),
                ceil_div(extent.columns, work.window.columns),
            )
            parts.append((1, compute_cost(work.pool, Layout.PLAIN, core, channels, *pooled)))
        return ComputeCost(*(repeats * sum(n * cost[at] for n, cost in parts) for at in range(5)))

    def _ifmap(self) -> _Flow:
        geometry, cadence, parts = self.geometry, self.cadence, self.parts
        rows, columns = geometry.rows, geometry.columns
        bands, strips = (
            (1, parts.rows * parts.columns) if self.work.layout == Layout.FLAT else parts[2:]
        )
        starts = bands * pick(cadence.slides, 1, cadence.row_tiles)
        lines = np.maximum(
            rows.out * cadence.row_pitch + cadence.halo * starts - 2 * max(rows.pad, 0), 1
        )
        strips = strips * cadence.column_tiles
        width = np.maximum(
            (columns.out - strips) * columns.stride
            + strips * columns.span
            - 2 * max(columns.pad, 0),
            1,
        )
        visits = geometry.batch * geometry.groups * parts.out_channels * cadence.channel_tiles
        planes = (
            geometry.batch * geometry.out_channels
            if geometry.kind.channelwise
            else visits * geometry.in_channels / cadence.input_period
        )
        words = planes * lines * width / (rows.upsample * columns.upsample)
        versions = cadence.steps / cadence.input_period
        transfers = visits * cadence.in_tiles * lines * strips / cadence.input_period
        transfers += self.cores * (cadence.steps - versions)
        first_rows = pick(
            cadence.slides, cadence.tile_rows / (lines / bands / cadence.row_tiles), 1
        )
        return _Flow(words, transfers, np.minimum(first_rows / versions, 1), width / strips)

    def _outputs(self, shrink: tuple[int, int]) -> _Flow:
        cadence, tile = self.cadence, self.cadence.tile
        transfers = self.cores * cadence.out_tiles * tile.out_rows / shrink[0]
        transfers = transfers + self.cores * (cadence.out_tiles - 1) * (cadence.in_tiles - 1)
        words = self.geometry.output_words / prod(shrink)
        return _Flow(words, transfers, 1 / cadence.out_tiles, tile.out_width / shrink[1])

    @cached_property
    def flows(self) -> dict[Role, _Flow]:
        cadence = self.cadence
        flows = {Role.IFMAP: self._ifmap(), Role.OFMAP: self._outputs(self.work.window)}
        if self.work.has_residual:
            flows[Role.RESIDUAL] = self._outputs((1, 1))
        if self.geometry.kind.has_weights:
            words = (
                self.geometry.weight_words
                * self.sharers(Role.FILTERS)
                * cadence.places
                / cadence.filter_period
            )
            versions = cadence.steps / cadence.filter_period
            chunks = 1 + (versions - 1) * np.minimum(
                cadence.filter_period, cadence.tile.out_channels
            )
            flows[Role.FILTERS] = _Flow(words, self.cores * chunks, 1 / versions)
            loads = cadence.steps / cadence.bias_period
            flows[Role.BIASES] = _Flow(
                self.cores * loads * cadence.bias_words, self.cores * loads, 1 / loads
            )
        return flows

    def _copied(self, flow: _Flow) -> _Ledger:
        cycles = 2 * flow.words / self.target.core.sram_words_per_cycle + flow.transfers / 2
        return _Ledger(copying=cycles / self.cores, sram_words=2 * flow.words)

    def _sent(self, role: Role, home: Spread | None, forwarded: bool) -> _Ledger:
        flow, target, noc = self.flows[role], self.target, self.target.noc
        transfers = flow.transfers * (1 + (flow.run - 1) / home.pixels) if home else flow.transfers
        packets = transfers * np.ceil(flow.words / transfers / packet_words(noc))
        flits = flow.words / noc.flit_words + packets * OVERHEAD_FLITS
        port = flits * target.dmani_flit_cycles + packets * noc.setup_cycles
        own = port / self.cores
        if role != Role.OFMAP:
            routers = self.peer_routers if home or forwarded else self.dram_routers
            round_trip = 2 * routers * (noc.setup_cycles + 1) + REQUEST_FLITS - noc.setup_cycles
            own = own + packets * round_trip / self.cores
        ledger = _Ledger(
            dmani=own, exposed_dmani=own * flow.exposed, flits=flits, sram_words=flow.words
        )
        if home:
            view = self.work.view(role)
            owners = ceil_div(view.height * view.width, home.pixels)
            links = min(owners, 2 * min(target.mesh.width, target.mesh.height))
            return ledger._replace(peer_ports=port / links)
        share = 1 / self.sharers(role) if forwarded else 1
        if forwarded:
            levels = np.floor(np.log2(self.sharers(role))) + 0.5
            ledger = ledger._replace(
                peer_ports=2 * port / self.cores, lag=levels * 1.5 * own * flow.exposed
            )
        busy = share * np.maximum(port, flits * target.dram_flit_cycles)
        requests = share * packets * (REQUEST_FLITS + noc.setup_cycles)
        return ledger._replace(
            read_port=0 if role == Role.OFMAP else busy,
            write_port=busy if role == Role.OFMAP else requests,
            bus=share * flits * target.dram_flit_cycles,
            exposed_bus=busy * flow.exposed,
            dram_words=share * flow.words,
        )

    @lru_cache(maxsize=_LEDGERS_KEPT)  # noqa: B019 (the bound keeps old estimators from piling up)
    def _ledger(self, role: Role, home: Home, forwarded: bool) -> _Ledger:
        if isinstance(home, Local):
            return self._copied(self.flows[role])
        return self._sent(role, home, forwarded)

    def estimate(self, homes: Homes, forward: tuple[Role, ...]) -> Activity:
        target = self.target
        entries = (self._ledger(role, homes.of(role), role in forward) for role in self.flows)
        ledger = _Ledger(*map(_total, zip(*entries, strict=True)))
        computing = (self.compute.cycles + ledger.copying) * target.clock_ratio
        last_step = computing / self.cadence.steps
        limits = (
            computing + np.maximum(ledger.exposed_bus, ledger.exposed_dmani),
            np.maximum(np.maximum(ledger.read_port, ledger.write_port), ledger.bus) + last_step,
            np.maximum(ledger.dmani, ledger.peer_ports) + last_step,
        )
        slowest = np.maximum(np.maximum(*limits[:2]), limits[2])
        configuring = self.cores * (_CONFIG_FLITS + target.noc.setup_cycles)
        duration = configuring + slowest + _SLACK_WEIGHT * (sum(limits) - slowest) + ledger.lag
        slices = self.geometry.output_words / (self.geometry.batch * prod(self.extent))
        spread = any(isinstance(home, Spread) for home in homes)
        return Activity(
            cycles=duration / target.clock_ratio,
            active_cores=target.mesh.cores if spread else self.cores,
            macs=self.geometry.executed_macs,
            vector_ops=self.compute.vector_ops * slices,
            sram_loads=self.compute.sram_loads * slices + ledger.sram_words / 2,
            sram_stores=self.compute.sram_stores * slices + ledger.sram_words,
            dram_loads=ledger.dram_words,
            dram_stores=0,
            packet_hops=0,
            flit_hops=ledger.flits * self.dram_routers,
        )
