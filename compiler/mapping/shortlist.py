"""For one step and one set of homes, the few plans that the estimate ranks highest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from compiler.cost.estimate import Estimator
from compiler.ir.plans import Choice, Home, Homes, Local
from compiler.ir.work import Layout, Role, Work
from compiler.mapping.candidates import Candidates, Unworkable, candidates
from compiler.mapping.homes import local_home
from compiler.mapping.pins import Pin, refusal, too_little_sram
from grammars.arrays import Array
from grammars.energy import Activity, energy_of
from grammars.target import Target

SHORTLIST = 5
_LOOKED_AT = 150
_FORWARDS: tuple[tuple[Role, ...], ...] = (
    (),
    (Role.IFMAP,),
    (Role.FILTERS,),
    (Role.IFMAP, Role.FILTERS),
)


class Cost(NamedTuple):
    """Also a price list: what one of each is worth. Fields may be arrays."""

    cycles: Any = 0.0
    energy_pj: Any = 0.0
    dram_words: Any = 0.0

    @staticmethod
    def of(activity: Activity, target: Target) -> "Cost":
        return Cost(
            activity.cycles,
            energy_of(activity, target).total,
            activity.dram_loads + activity.dram_stores,
        )

    def at(self, prices: "Cost") -> Any:
        return sum(amount * price for amount, price in zip(self, prices, strict=True) if price)


@dataclass(frozen=True)
class Offer:
    choice: Choice
    cost: Cost
    sram_words: int


@dataclass(frozen=True, eq=False)
class _Table:
    candidates: Candidates
    target: Target

    @cached_property
    def sram(self) -> Array:
        return np.asarray(
            sum(self.candidates.cadence.buffers(self.target.core.psum_words).values())
        )

    @cached_property
    def estimator(self) -> Estimator:
        found = self.candidates
        return Estimator(found.cadence, found.parts, found.extent, self.target)

    def where(self, keep: Array) -> "_Table":
        return _Table(self.candidates.where(keep), self.target)


class Shortlister:
    """The candidates of one work and pin, in all its layouts."""

    def __init__(self, name: str, work: Work, pin: Pin, target: Target) -> None:
        self.pin, self.target = pin, target
        if pin.layout and pin.layout not in work.layouts:
            raise refusal(
                name, f"it has no {pin.layout} layout", "choose from: " + ", ".join(work.layouts)
            )
        if pin.forward and not target.noc.peer_access:
            raise refusal(name, "forwarding needs noc.peer_access = true")
        layouts = [pin.layout] if pin.layout else work.layouts
        self.tables: list[_Table] = []
        self._slices: dict[tuple[_Table, int], _Table] = {}
        for fine in (False, True):
            tables = self._tables(name, [work.laid_out(layout) for layout in layouts], fine)
            fitting = (table.where(table.sram <= target.core.sram_words) for table in tables)
            self.tables = [table for table in fitting if len(table.sram)]
            if self.tables:
                return
        raise too_little_sram(
            name, pin, min(int(table.sram.min()) for table in tables), target.core.sram_words
        )

    def _tables(self, name: str, works: Sequence[Work], fine: bool) -> list[_Table]:
        tables, problems = [], []
        for work in works:
            try:
                if not list(self._forwards(work, Homes())):
                    raise Unworkable("it has no such operand that cores could forward")
                tables.append(_Table(candidates(work, self.pin, self.target, fine), self.target))
            except Unworkable as problem:
                problems.append(str(problem))
        if not tables:
            raise refusal(name, problems[0])
        return tables

    def _forwards(self, work: Work, homes: Homes) -> Iterator[tuple[Role, ...]]:
        geometry = work.geometry
        plain_input = (
            geometry.rows.upsample == geometry.columns.upsample == 1 and homes.ifmap is None
        )
        possible = {
            Role.IFMAP: plain_input and not geometry.kind.channelwise,
            Role.FILTERS: geometry.kind.has_weights,
        }
        for roles in _FORWARDS if self.target.noc.peer_access else _FORWARDS[:1]:
            pinned = self.pin.forward is None or set(self.pin.forward) == set(roles)
            if pinned and all(possible[role] for role in roles):
                yield roles

    @cached_property
    def _one_axis_slicings(self) -> list[tuple[_Table, int, Homes]]:
        found = []
        for table in self.tables:
            work = table.candidates.work
            for number, slices in enumerate(table.candidates.slicings):
                if prod(slices) == max(slices) and work.layout != Layout.TRANSPOSED:
                    homes = (
                        local_home(work, slices, Role(role), self.target) for role in Homes._fields
                    )
                    found.append((table, number, Homes(*homes)))
        return found

    def local_homes(self, role: Role) -> list[Home]:
        return list(
            dict.fromkeys(filter(None, (homes.of(role) for *_, homes in self._one_axis_slicings)))
        )

    def _tables_for(self, homes: Homes) -> list[_Table]:
        """A local home fixes the slicing."""
        local = [at for at, home in enumerate(homes) if isinstance(home, Local)]
        if not local:
            return self.tables
        matching = [
            (table, n)
            for table, n, own in self._one_axis_slicings
            if all(own[at] == homes[at] for at in local)
        ]
        for table, number in matching:
            if (table, number) not in self._slices:
                self._slices[table, number] = table.where(table.candidates.slicing == number)
        return [self._slices[key] for key in matching if len(self._slices[key].sram)]

    def shortlists(
        self, homes: Homes, limits: Sequence[int], price_lists: Sequence[Cost]
    ) -> list[list[list[Offer]]]:
        """The best offers for each price list and each SRAM limit."""
        found: list[list[list[tuple[float, _Table, int, tuple[Role, ...], Cost]]]] = [
            [[] for _ in limits] for _ in price_lists
        ]
        for table in self._tables_for(homes):
            for forward in self._forwards(table.candidates.work, homes):
                cost = Cost.of(table.estimator.estimate(homes, forward), self.target)
                useful = np.ones(len(table.sram), bool)
                for role in forward if self.pin.forward is None else ():
                    useful &= table.estimator.sharers(role) > 1
                for by_limit, prices in zip(found, price_lists, strict=True):
                    value = cost.at(prices)
                    for entries, limit in zip(by_limit, limits, strict=True):
                        for at in _best_of_each_kind(table, value, useful & (table.sram <= limit)):
                            entries.append((float(value[at]), table, at, forward, cost))
        return [[self._offers(entries, homes) for entries in by_limit] for by_limit in found]

    def _offers(
        self, entries: list[tuple[float, _Table, int, tuple[Role, ...], Cost]], homes: Homes
    ) -> list[Offer]:
        offers = []
        for _, table, at, forward, cost in sorted(entries, key=lambda entry: entry[0])[:SHORTLIST]:
            choice = Choice(table.candidates.work, table.candidates.plan(at, forward), homes)
            amounts = (float(amount[at] if np.ndim(amount) else amount) for amount in cost)
            offers.append(Offer(choice, Cost(*amounts), int(table.sram[at])))
        return offers


def _best_of_each_kind(table: _Table, value: Array, allowed: Array) -> list[int]:
    """The cheapest candidates, with at most two tiles for any one slicing."""
    eligible = np.flatnonzero(allowed)
    if len(eligible) > _LOOKED_AT:
        values = value[eligible]
        eligible = eligible[values <= np.partition(values, _LOOKED_AT)[_LOOKED_AT]]
    ranked = eligible[np.argsort(value[eligible], kind="stable")]
    best: list[int] = []
    seen: list[int] = []
    for at, slicing in zip(ranked.tolist(), table.candidates.slicing[ranked].tolist(), strict=True):
        if seen.count(slicing) < 2:
            best.append(at)
            seen.append(slicing)
            if len(best) == SHORTLIST:
                break
    return best
