"""For one step and one set of homes, the few plans that the estimate ranks highest."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from compiler.ir.operator import FILTERS, IFMAP, Layout, Role
from compiler.ir.plans import Choice, Grid, Homes, Local
from compiler.ir.work import Work
from compiler.mapping.best.candidates import Candidates, Grain, Unworkable, candidates, slicings
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.homes import local_homes
from compiler.mapping.best.offers import Estimates, Offer, Query, Table
from compiler.mapping.pins import Pin, refusal, too_little_sram
from grammars.target.machine import Target
from grammars.tooling.arrays import Array

_SLICINGS_KEPT = 3  # for each set of homes and price list, from the rough candidates
_WORTH_A_LOOK = 1.35  # a layout whose rough candidates cost this many times the best is dropped
_ANY_LOCAL = Local((), ())
_FORWARDS: tuple[tuple[Role, ...], ...] = ((), (IFMAP,), (FILTERS,), (IFMAP, FILTERS))


def _layouts(name: str, work: Work, pin: Pin) -> list[Work]:
    found = {layout: laid for layout in Layout if (laid := work.laid_out(layout))}
    if pin.layout and pin.layout not in found:
        raise refusal(name, f"it has no {pin.layout} layout", "choose from: " + ", ".join(found))
    if pin.layout:
        return [found[pin.layout]]
    if Layout.STACKED in found:  # which is never slower
        del found[Layout.PLAIN]
    return list(found.values())


class Shortlister:
    """The candidates of one work and pin, in all its layouts.

    A rough table of tiles for every slicing picks the slicings that get a full one. Tiles that
    leave lanes idle are a last resort, which an `optional` step does not get.
    """

    def __init__(self, name: str, work: Work, pin: Pin, optional: bool, target: Target) -> None:
        self.work, self.pin, self.target = work, pin, target
        if pin.forward and not target.noc.peer_access:
            raise refusal(name, "forwarding needs noc.peer_access = true")
        self._grids: dict[Work, list[Grid]] = {}
        self._local_tables: list[Table] = []
        self._estimated: dict[tuple[Homes, bool], list[Estimates]] = {}
        self._tables: list[Table] = []
        for self._grain in (Grain.ROUGH,) if optional else (Grain.ROUGH, Grain.FINE):
            tables = self._rough_tables(name, _layouts(name, work, pin))
            self._rough = [table for each in tables for table in self._fitting(each)]
            if self._rough:
                return
        needed = min(int(table.sram.min()) for table in tables)
        raise too_little_sram(name, pin, needed, target.core.sram_words)

    def _rough_tables(self, name: str, works: Sequence[Work]) -> list[Candidates]:
        tables, problems = [], []
        for work in works:
            try:
                if not list(self._forwards(work, ())):
                    raise Unworkable("it has no such operand that cores could forward")
                self._grids[work] = slicings(work, self.pin, self.target)
                tables.append(
                    candidates(work, self._grids[work], self.pin, self.target.core, self._grain)
                )
            except Unworkable as problem:
                problems.append(str(problem))
        if not tables:
            raise refusal(name, problems[0])
        return tables

    def _fitting(self, found: Candidates) -> list[Table]:
        fits = found.sram <= self.target.core.sram_words
        return [Table(found.where(fits), self.target)] if fits.any() else []

    def _full_table(self, work: Work, grids: Sequence[Grid]) -> list[Table]:
        grain = Grain.USUAL if self._grain == Grain.ROUGH else self._grain
        try:
            return self._fitting(candidates(work, grids, self.pin, self.target.core, grain))
        except Unworkable:
            return []

    def _forwards(self, work: Work, homes: Homes) -> Iterator[tuple[Role, ...]]:
        def possible(group: Role) -> bool:
            operands = work.forwarded(group)
            sent = (not isinstance(dict(homes).get(each.role), Local) for each in operands)
            in_runs = (each.has_unit_columns for each in operands)
            shared = group == FILTERS or "channel" not in work.varies_with[IFMAP]
            return bool(operands) and all(sent) and all(in_runs) and shared

        for roles in _FORWARDS if self.target.noc.peer_access else _FORWARDS[:1]:
            pinned = self.pin.forward is None or set(self.pin.forward) == set(roles)
            if pinned and all(map(possible, roles)):
                yield roles

    @cached_property
    def locals(self) -> list[tuple[Work, Grid, Mapping[Role, Local]]]:
        """The slicings that let some tensors stay with the cores that use them."""
        works = [table.candidates.work for table in self._rough]
        found = (
            (work, grid, local_homes(work, grid, self.target))
            for work in works
            for grid in self._grids[work]
            if work.layout != Layout.TRANSPOSED
        )
        return [each for each in found if each[2]]

    def _estimates(
        self, tables: Sequence[Table], homes: Homes, preloaded: bool
    ) -> Iterator[Estimates]:
        for table in tables:
            work = table.candidates.work
            if work.layout == Layout.TRANSPOSED and homes:
                continue
            for forward in self._forwards(work, homes):
                useless = table.unshared(forward) if self.pin.forward is None else None
                if useless is None or not useless.all():
                    estimate = table.estimator.estimate(homes, forward, preloaded)
                    yield Estimates(table, homes, forward, preloaded, estimate, useless)

    def narrow(self, probes: Sequence[tuple[Homes, Query]]) -> None:
        """Give full tables to the slicings that do best in some typical cases."""
        kept: dict[Work, set[int]] = {table.candidates.work: set() for table in self._rough}
        for homes in dict.fromkeys(homes for homes, _ in probes if not self._fixed_by(homes)):
            estimates = list(self._estimates(self._rough, homes, probes[0][1].felt is not None))
            for query in (query for each, query in probes if each == homes):
                by_slicing: dict[Work, Array] = {}
                for each in estimates:
                    found = each.table.candidates
                    least = by_slicing.setdefault(
                        found.work, np.full(len(found.slicings), np.inf, np.float32)
                    )
                    np.minimum.at(least, found.slicing, each.values(query).astype(np.float32))
                limit = _WORTH_A_LOOK * min(
                    (least.min() for least in by_slicing.values()), default=0
                )
                for work, least in by_slicing.items():
                    best = np.argsort(least, kind="stable")[:_SLICINGS_KEPT]
                    kept[work].update(best[least[best] < limit].tolist())
        grids = {
            work: [self._grids[work][at] for at in sorted(chosen)] for work, chosen in kept.items()
        }
        self._tables = [
            table for work, each in grids.items() if each for table in self._full_table(work, each)
        ]
        self._tables = self._tables or self._rough
        self.locals  # noqa: B018 (before the rough tables go)
        self._rough = []

    def allow(self, homes: Iterable[Homes]) -> None:
        """Make one table of all the slicings that these sets of homes fix."""
        grids: dict[Work, dict[Grid, None]] = defaultdict(dict)
        for work, grid in (each for some in homes for each in self._fixed_by(some) or ()):
            grids[work][grid] = None
        self._local_tables = [
            table for work, each in grids.items() for table in self._full_table(work, list(each))
        ]

    def _fixed_by(self, homes: Homes) -> list[tuple[Work, Grid]] | None:
        """A local home fixes the slicing."""
        wanted = {role: home for role, home in homes if isinstance(home, Local)}
        if not wanted:
            return None
        return [(work, grid) for work, grid, own in self.locals if wanted.items() <= own.items()]

    def _for_homes(self, homes: Homes, preloaded: bool) -> list[Estimates]:
        """All local homes cost the same, so they share their estimates."""
        fixed = self._fixed_by(homes)
        pattern = tuple((role, _ANY_LOCAL if isinstance(at, Local) else at) for role, at in homes)
        if (found := self._estimated.get((pattern, preloaded))) is None:
            tables = self._tables if fixed is None else self._local_tables
            found = list(self._estimates(tables, pattern, preloaded))
            self._estimated[pattern, preloaded] = found
        if fixed is None:
            return found
        return [
            each.only(grid, homes)
            for each in found
            for work, grid in fixed
            if work is each.table.candidates.work and grid in each.table.rows
        ]

    def shortlist(self, homes: Homes, query: Query, length: int) -> list[Offer]:
        """The best offers, best first."""
        estimates = self._for_homes(homes, query.felt is not None)
        # Of equal values only the first counts: they are one plan in two spellings.
        ranked = {
            value: (each, at) for each in estimates[::-1] for value, at in each.best(query, length)
        }
        return [ranked[value][0].offer(ranked[value][1]) for value in sorted(ranked)[:length]]

    def best(self, homes: Homes, queries: Sequence[Query]) -> dict[Offer, Query]:
        """The best offer for each query. They come with the most SRAM first."""
        latest: dict[tuple[Cost, float | None], Offer | None] = {}
        found: dict[tuple[Cost, Choice], tuple[Offer, Query]] = {}
        for query in queries:
            kind = (query.prices, query.felt)
            if kind in latest and (
                (last := latest[kind]) is None or last.sram_words <= query.sram_words
            ):
                continue
            latest[kind] = offer = next(iter(self.shortlist(homes, query, 1)), None)
            if offer:
                found.setdefault((query.prices, offer.choice), (offer, query))
        return dict(found.values())

    def forget(self) -> None:
        """Free the estimates, which are large. Any thread that needs them makes them again."""
        self._tables, self._local_tables = (
            [Table(replace(each.candidates), self.target) for each in tables]
            for tables in (self._tables, self._local_tables)
        )
        self._estimated = {}
