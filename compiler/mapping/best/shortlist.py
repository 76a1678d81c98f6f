"""For one step and one set of homes, the few plans that the estimate ranks highest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from compiler.ir.plans import Choice, Homes, Local
from compiler.ir.work import Layout, Role, Work
from compiler.mapping.best.candidates import Candidates, Unworkable, candidates
from compiler.mapping.best.estimate import Estimator
from compiler.mapping.best.homes import local_home
from compiler.mapping.pins import Pin, refusal, too_little_sram
from grammars.target.energy import Activity, energy_of
from grammars.target.machine import Target
from grammars.tooling.arrays import Array

_LOOKED_AT = 300
_REPEAT_PENALTY = 0.02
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


class Query(NamedTuple):
    prices: Cost
    sram_words: int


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


@dataclass(frozen=True)
class _Estimates:
    table: _Table
    homes: Homes
    forward: tuple[Role, ...]
    cost: Cost
    useful: Array

    def best(self, query: Query, length: int) -> list[tuple[float, int]]:
        """The cheapest candidates. Repeats of a slicing pay, as the estimate errs alike on them."""
        eligible = np.flatnonzero(self.useful & (self.table.sram <= query.sram_words))
        values = self.cost.at(query.prices)[eligible]
        if length == 1 and len(values):
            return [(float(values.min()), int(eligible[values.argmin()]))]
        order = np.argsort(values, kind="stable")[:_LOOKED_AT]
        repeats: Counter[int] = Counter()
        found = []
        for value, at in zip(values[order].tolist(), eligible[order].tolist(), strict=True):
            slicing = self.table.candidates.slicing[at]
            found.append((value * (1 + _REPEAT_PENALTY * repeats[slicing]), at))
            repeats[slicing] += 1
        return sorted(found)[:length]

    def offer(self, at: int) -> Offer:
        found = self.table.candidates
        amounts = (float(amount[at] if np.ndim(amount) else amount) for amount in self.cost)
        choice = Choice(found.work, found.plan(at, self.forward), self.homes)
        return Offer(choice, Cost(*amounts), int(self.table.sram[at]))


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

    def local_homes(self, role: Role) -> list[Local]:
        found = (homes.of(role) for *_, homes in self._one_axis_slicings)
        return list(dict.fromkeys(home for home in found if isinstance(home, Local)))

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

    def _estimates(self, homes: Homes) -> Iterator[_Estimates]:
        for table in self._tables_for(homes):
            for forward in self._forwards(table.candidates.work, homes):
                useful = np.ones(len(table.sram), bool)
                for role in forward if self.pin.forward is None else ():
                    useful &= table.estimator.sharers(role) > 1
                cost = Cost.of(table.estimator.estimate(homes, forward), self.target)
                yield _Estimates(table, homes, forward, cost, useful)

    def shortlists(self, homes: Homes, queries: Sequence[Query], length: int) -> list[list[Offer]]:
        """The best offers for each query, best first."""
        estimates, shortlists = list(self._estimates(homes)), []
        for query in queries:
            ranked = [
                (value, at, each) for each in estimates for value, at in each.best(query, length)
            ]
            ranked.sort(key=lambda entry: entry[0])
            shortlists.append([each.offer(at) for _, at, each in ranked[:length]])
        return shortlists
