"""The options of the network's MILP: the best plans for each fusion, batch part and homes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product
from math import inf

from compiler.ir.layers import Network
from compiler.ir.plans import Homes, Local, Task
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.offers import Offer, Query
from compiler.mapping.best.residency import Residency
from compiler.mapping.best.shortlist import Shortlister
from compiler.mapping.best.spans import Span
from compiler.mapping.best.units import Unit, Units
from compiler.mapping.pins import Pins, refusal
from grammars.target.machine import Target

_FELT = (0.2, 0.8)  # of the time to preload weights, by the step before
_WORTH_KEEPING = 2.5  # a variant that costs this many times the all-DRAM one cannot pay back
_WORTH_SRAM, _WORTH_PREFETCH = 0.005, 0.03  # the least share of a step's cost to be saved

Variant = tuple[Homes, tuple[int, ...], bool | None]  # with sizes of SRAM, and whether to prefetch


@dataclass(frozen=True, eq=False)
class Option:
    span: Span
    entries: int
    offer: Offer  # for one run
    query: Query  # that the offer answers
    cost: Cost  # of all runs

    @cached_property
    def task(self) -> Task:
        return Task(self.span, self.offer.choice, self.entries)


def _worthwhile(offers: Iterable[Offer], prices: Cost) -> list[Offer]:
    """Those that repay what more they ask for: more SRAM, or work of the step before."""
    kept: list[Offer] = []
    for offer in sorted(offers, key=lambda each: (each.choice.preloaded, each.sram_words)):
        rivals = (
            each.cost.at(prices) * (1 - _WORTH_SRAM)
            if each.choice.preloaded == offer.choice.preloaded
            else each.cost.at(prices) * (1 - _WORTH_PREFETCH)
            for each in kept
            if each.ahead_cycles <= offer.ahead_cycles
            if each.sram_words <= offer.sram_words or each.choice.preloaded < offer.choice.preloaded
        )
        if offer.cost.at(prices) <= min(rivals, default=inf):
            kept.append(offer)
    return kept


class Options:
    def __init__(
        self, network: Network, chains: Sequence[Span], pins: Pins, target: Target
    ) -> None:
        self.network, self.pins, self.target = network, pins, target
        units = Units(network, chains, pins, target)
        self.listers, self._on_given_cores = units.listers, units.on_given_cores
        self._residency = Residency(units)

    def _prefetches(self, unit: Unit) -> bool | None:
        """Whether a step must have its weights loaded ahead or must not. None if it may."""
        (first, *_), entries = unit
        wanted = self.pins[first.name].prefetch if first.name in self.pins else None
        if first in self.network.after_host and entries < self.network.batch:
            # All its runs come after the host's step, so only the first could find weights waiting.
            if wanted:
                raise refusal(first.name, "after a host step, only the whole batch can prefetch")
            return False
        has_weights = any(each.is_weights for each in self.listers[unit].work.operands)
        if has_weights and (at := self.network.positions[first]):
            # Loading ahead may wake more cores than a pin gave the step before.
            return bool(wanted) if self.network.layers[at - 1] in self._on_given_cores else wanted
        if wanted:
            raise refusal(first.name, "only a step with weights, after another step, can prefetch")
        return False

    def _option(self, unit: Unit, offer: Offer, query: Query) -> Option:
        return Option(*unit, offer, query, offer.cost.times(self.network.batch / unit[1]))

    def _offers(
        self, lister: Shortlister, variant: Variant, prices: Cost, limit: float
    ) -> dict[Offer, Query]:
        homes, rooms, prefetches = variant
        found = lister.best(homes, [Query(prices, room) for room in rooms])
        if min((each.cost.at(prices) for each in found), default=inf) > limit:
            return {}
        loading = lister.work.weight_words / self.target.dram_words_per_cycle
        may_pay = any(loading > _WORTH_PREFETCH * each.cost.cycles for each in found)
        if prefetches or (prefetches is None and may_pay):
            queries = [Query(prices, room, felt) for room, felt in product(rooms, _FELT)]
            found = ({} if prefetches else found) | lister.best(homes, queries)
        return {offer: found[offer] for offer in _worthwhile(found, prices)}

    def _ask(self, units: Sequence[Unit], price_lists: Sequence[Cost]) -> list[Option]:
        """Steps of one shape ask the same, and are answered once."""
        lister = self.listers[units[0]]
        variants = {unit: list(self._residency.variants(unit)) for unit in units}
        asked = dict.fromkeys(each for found in variants.values() for each in found)
        typical = [each for each in asked if not any(isinstance(h, Local) for _, h in each[0])]
        lister.narrow(
            [(homes, Query(each, free)) for homes, free in typical for each in price_lists]
        )
        lister.allow(homes for homes, _ in asked)
        offers, options = cache(partial(self._offers, lister)), []
        for (unit, found), prices in product(variants.items(), price_lists):
            limit = inf
            for homes, free in found:
                variant = (homes, tuple(self._residency.rooms(unit, free)), self._prefetches(unit))
                answers = offers(variant, prices, limit)
                options += [self._option(unit, *answer) for answer in answers.items()]
                if answers and not homes:
                    limit = _WORTH_KEEPING * max(offer.cost.at(prices) for offer in answers)
        lister.forget()
        return options

    def best_at(self, prices: Sequence[Cost]) -> list[list[Option]]:
        """For each price list, the best options of every variant."""
        alike: dict[Shortlister, list[Unit]] = defaultdict(list)
        for unit, lister in self.listers.items():
            alike[lister].append(unit)
        options = [option for units in alike.values() for option in self._ask(units, prices)]
        return [[option for option in options if option.query.prices == each] for each in prices]

    def shortlist(self, option: Option, length: int) -> list[Option]:
        """An option, and the next best of its variant."""
        lister = self.listers[option.span, option.entries]
        offers = lister.shortlist(option.offer.choice.homes, option.query, length)
        lister.forget()
        return [replace(option, offer=offer) for offer in offers]
