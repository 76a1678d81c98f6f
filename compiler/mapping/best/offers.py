"""What a table of estimates answers when it is asked for its cheapest plans."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compiler.ir.operator import Role
from compiler.ir.plans import Choice, Grid, Homes, aligned
from compiler.mapping.best.candidates import Candidates
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.estimate import Estimate, Estimator
from grammars.target.machine import Target
from grammars.tooling.arrays import Array

_LOOKED_AT = 300
_REPEAT_PENALTY = 0.02
_ALIGNING = 4 * aligned(1)  # room to align the early buffers of a chain


class Query(NamedTuple):
    prices: Cost
    sram_words: int
    # To be preloaded, the share of that load's time that the step before is expected to feel.
    felt: float | None = None
    early_words: int | None = None  # the most that may be preloaded, on each core


@dataclass(frozen=True, eq=False)
class Offer:
    choice: Choice
    cost: Cost  # with the energy and the words, but not the time, of weights that are preloaded
    sram_words: int  # with those weights
    early_words: int = 0  # of those weights, which the step before must have room for
    idle_cycles: float = 0  # of the DRAM
    ahead_cycles: float = 0  # of the DRAM, in the step before


@dataclass(frozen=True, eq=False)
class Table:
    candidates: Candidates
    target: Target
    _unshared: dict[tuple[Role, ...], Array | None] = field(default_factory=dict)
    _surcharges: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.candidates, self.target)

    @cached_property
    def rows(self) -> dict[Grid, Array]:
        """The candidates of each slicing."""
        found = self.candidates
        rows = {grid: np.flatnonzero(found.slicing == at) for at, grid in enumerate(found.slicings)}
        return {grid: each for grid, each in rows.items() if len(each)}

    @cached_property
    def early(self) -> Array:
        regions, operands = self.candidates.cadence.regions, self.candidates.work.operands
        return np.asarray(sum(regions[each.role].words for each in operands if each.is_weights))

    def surcharge(self, sram_words: int) -> Array:
        """Infinite for the candidates that need more SRAM, and else 0."""
        if sram_words not in self._surcharges:
            too_large = self.candidates.sram > sram_words
            self._surcharges[sram_words] = np.where(too_large, np.float32(np.inf), np.float32(0))
        return self._surcharges[sram_words]

    def unshared(self, roles: tuple[Role, ...]) -> Array | None:
        """The candidates in which one of these has no core to be forwarded to, if there are any."""
        if roles not in self._unshared:
            alone = np.zeros(len(self.candidates.slicing), bool)
            for role in roles:
                alone |= self.estimator.flows.sharers[role] == 1
            self._unshared[roles] = alone if alone.any() else None
        return self._unshared[roles]


def _least(values: Array, count: int) -> Array:
    """The head of a stable `argsort`, without sorting the rest."""
    last = min(count, len(values)) - 1
    near = np.flatnonzero(values <= np.partition(values, last)[last])
    return near[np.argsort(values[near], kind="stable")[:count]]


@dataclass(frozen=True)
class Estimates:
    table: Table
    homes: Homes
    forward: tuple[Role, ...]
    preloaded: bool
    estimate: Estimate
    useless: Array | None
    rows: Array | None = None  # the only candidates that suit the homes
    worths: dict[tuple[Cost, float | None], Array] = field(default_factory=dict)

    def only(self, grid: Grid, homes: Homes) -> "Estimates":
        shared = (self.forward, self.preloaded, self.estimate, self.useless)
        return Estimates(self.table, homes, *shared, self.table.rows[grid], self.worths)

    def values(self, query: Query) -> Array:
        if (query.prices, query.felt) not in self.worths:
            worth = self.estimate.cost.at(query.prices)
            if query.felt:
                worth = worth + query.felt * query.prices.cycles * self.estimate.ahead_cycles
            useful = worth if self.useless is None else np.where(self.useless, np.inf, worth)
            self.worths[query.prices, query.felt] = useful
        worth = self.worths[query.prices, query.felt]
        if query.early_words is not None:
            worth = np.where(self.table.early + _ALIGNING > query.early_words, np.inf, worth)
        worth = worth + self.table.surcharge(query.sram_words - _ALIGNING * self.preloaded)
        return np.asarray(worth if self.rows is None else worth[self.rows])

    def best(self, query: Query, length: int) -> list[tuple[float, int]]:
        """The cheapest candidates. Repeats of a slicing pay, as the estimate errs alike on them."""
        values = self.values(query)
        if length == 1:
            at = int(values.argmin())
            row = at if self.rows is None else int(self.rows[at])
            return [(float(values[at]), row)] if values[at] < np.inf else []
        order = _least(values, _LOOKED_AT)
        rows = order if self.rows is None else self.rows[order]
        columns = (values[order], rows, self.table.candidates.slicing[rows])
        repeats: dict[int, int] = defaultdict(int)
        found = []
        for value, at, slicing in zip(*(each.tolist() for each in columns), strict=True):
            found.append((value * (1 + _REPEAT_PENALTY * repeats[slicing]), at))
            repeats[slicing] += 1
        return [each for each in sorted(found)[:length] if each[0] < np.inf]

    def offer(self, at: int) -> Offer:
        def one(amount: Array) -> float:
            return float(amount[at] if np.ndim(amount) else amount)

        found, (cost, idle, ahead) = self.table.candidates, self.estimate
        choice = Choice(found.work, found.plan(at, self.forward), self.homes, self.preloaded)
        early = (int(one(self.table.early)) + _ALIGNING) * self.preloaded
        sram = int(found.sram[at]) + _ALIGNING * self.preloaded
        return Offer(choice, Cost(*map(one, cost)), sram, early, one(idle), one(ahead))
