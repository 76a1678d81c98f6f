"""The options of the network's MILP: the best plans for each fusion, batch part and homes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product
from math import inf

from compiler.ir.layers import Host, Layer, Network
from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import ALIGNMENT, Home, Homes, Local, Spread, Task, footprint
from compiler.ir.work import Work
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.homes import is_small_enough, spread_home
from compiler.mapping.best.shortlist import Offer, Query, Shortlister
from compiler.mapping.best.spans import Span, pieces, spans
from compiler.mapping.pins import FREE, Pin, Pins, refusal
from compiler.network_passes.stripe import planar_tensors
from compiler.network_passes.unfold import follows_the_batch
from grammars.errors import MappingError
from grammars.target.machine import Target

_LADDER = 1.4  # the growth from one core count to the next, for tensors that stay local
_WIDE = 0.6  # of the cores
_LEFT_FOR_PREFETCH = (0.03, 0.45)  # shares of the free SRAM
_FELT = (0.2, 0.8)  # of the time to preload weights, by the step before
_WORTH_KEEPING = 2.5  # a variant that costs this many times the all-DRAM one cannot pay back
_WORTH_SRAM, _WORTH_PREFETCH = 0.005, 0.03  # the least share of a step's cost to be saved
_PART_SIZES = (1, 2, 4, 8)
_SLACK = 1.1

Unit = tuple[Span, int]  # a step, and the entries of the batch in each of its runs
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


def _thin(homes: Sequence[Local], fewest: float) -> list[Local]:
    """A ladder of core counts for each way to cut. A larger mesh only adds rungs."""
    kept = [home for home in homes if len(home.boxes()) == 1 >= fewest]
    for axis in ("channels", "pixels"):
        counts, last = sorted({len(getattr(home, axis)) - 1 for home in homes} - {1}), 1
        for count in counts:
            if count >= _LADDER * last or count == counts[-1]:
                rung = (home for home in homes if len(getattr(home, axis)) - 1 == count)
                kept += rung if count >= min(fewest, counts[-1]) else []
                last = count
    return kept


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
        self.listers: dict[Unit, Shortlister] = {}
        self._shared: dict[tuple[Work, Pin], Shortlister | MappingError] = {}
        self._follows = {layer: follows_the_batch(layer, network) for layer in network.layers}
        self._on_given_cores: set[Layer] = set()
        for piece, fixed in (each for chain in chains for each in pieces(chain, pins)):
            self._offer_piece(piece, fixed)
            if pins.get(piece[0].name, FREE).cores:
                self._on_given_cores.update(piece)
        self.homes = self._homes()
        self._positions = {layer: at for at, layer in enumerate(network.layers)}
        self._lives: dict[str, tuple[int, int]] = {}
        for layer, at in self._positions.items():
            for name in (*layer.inputs, layer.output):
                self._lives[name] = (self._lives.get(name, (at,))[0], at)
        self._passing_words = cache(self._passing_words)  # type: ignore[method-assign]

    def _part_sizes(self, span: Span) -> list[int]:
        batch, pinned = self.network.batch, self.pins.get(span[0].name, FREE).batch_part
        follows = all(self._follows[layer] for layer in span)
        if pinned and pinned != batch and not (follows and pinned < batch):
            why = f"the batch has only {batch}" if follows else "its images do not follow the batch"
            raise refusal(span[0].name, f"batch_part is {pinned}, but {why}")
        if pinned or not follows or span[0].name in self.pins:
            return [pinned or batch]
        uses = [use for layer in span for use in layer.uses.values()]
        weights = sum(use.access.extent.words for use in uses if not use.tensor)
        ends = (span[0].uses[IFMAP], span[-1].uses[OFMAP])
        words = max(use.access.extent.words for use in ends) / batch
        # A larger part pays while its maps fit the mesh, or while its weights outweigh them.
        most = max(self.target.mesh.cores * self.target.core.sram_words / 2, 4 * weights) / words
        whole = batch <= _PART_SIZES[-1] or span[0].operator.geometry.output.pixels == 1
        sizes = [size for size in _PART_SIZES if size < batch] + [batch] * whole
        return [size for size in sizes if size <= max(most * _SLACK, 1)]

    def _offer(self, span: Span) -> MappingError | None:
        """Add a step with each size of part. Returns why none can work, if none can."""
        pin, work, problem = self.pins.get(span[0].name, FREE), Work.of(span, self.network), None
        sizes = self._part_sizes(span)
        for entries in sizes:
            key = (
                work.for_part(entries, self.network.batch),
                pin.model_copy(update={"fuse": None}),
            )
            if key not in self._shared:
                try:
                    self._shared[key] = Shortlister(span[0].name, *key, self.target)
                except MappingError as reason:
                    self._shared[key] = reason
            if isinstance(lister := self._shared[key], Shortlister):
                self.listers[span, entries] = lister
            else:
                problem = problem or lister
        return None if any((span, entries) in self.listers for entries in sizes) else problem

    def _offer_piece(self, piece: Span, fixed: bool) -> None:
        """A layer may fit only alone, or a pin may suit only its fused step."""
        problems = {
            span: self._offer(span) for span in ([piece] if fixed else spans(piece, self.pins))
        }
        for alone in (False, True):
            reached = {0}
            for span in sorted(problems, key=lambda span: piece.index(span[0])):
                if piece.index(span[0]) in reached and not problems[span]:
                    reached.add(piece.index(span[-1]) + 1)
            if len(piece) in reached:
                return
            if not (alone or fixed):
                problems |= {(layer,): self._offer((layer,)) for layer in piece}
        stuck = piece[max(reached)]
        raise next(
            why
            for span, why in sorted(problems.items(), key=lambda item: len(item[0]))
            if why and span[0] == stuck
        )

    def _maps(self, unit: Unit) -> dict[Role, str]:
        uses = (
            (each.role, unit[0][each.stage].uses[each.layer_role])
            for each in self.listers[unit].work.operands
        )
        return {role: use.tensor for role, use in uses if use.tensor}

    def _crossing_the_host(self) -> set[str]:
        """Tensors that are alive during a host step, which needs the whole batch."""
        seen: set[str] = set()
        before: set[str] = set()
        crossing = set()
        for step in self.network.steps:
            if isinstance(step, Host):
                before = set(seen)
            else:
                crossing |= before & {*step.inputs, step.output}
                seen.add(step.output)
        return crossing

    def _homes(self) -> Mapping[tuple[str, int], list[Home]]:
        """For each tensor and size of part, the homes that all the layers that touch it can use."""
        network, target = self.network, self.target
        users: dict[str, set[Layer]] = defaultdict(set)
        for layer in network.layers:
            for tensor in (*layer.inputs, layer.output):
                users[tensor].add(layer)
        offered: dict[tuple[str, int], dict[Local, set[Layer]]] = defaultdict(
            lambda: defaultdict(set)
        )
        for unit, lister in self.listers.items():
            for role, tensor in self._maps(unit).items():
                by_home = offered[tensor, unit[1]]
                for home in (own[role] for *_, own in lister.locals if role in own):
                    by_home[home].update(unit[0])
        homes: dict[tuple[str, int], list[Home]] = defaultdict(list)
        stays, crossing = planar_tensors(network) - network.public, self._crossing_the_host()
        for (tensor, entries), by_home in offered.items():
            extent = network.tensors[tensor]
            follows = extent.images % network.batch == 0 and tensor not in crossing
            if tensor in stays and (follows or entries == network.batch):
                part = extent._replace(images=extent.images * entries // network.batch)
                spread = spread_home(part, target)
                shares = target.noc.peer_access and target.mesh.cores > 1
                shares = shares and is_small_enough(spread, part, target)
                usable = [
                    home
                    for home, layers in by_home.items()
                    if layers >= users[tensor] and is_small_enough(home, part, target)
                ]
                # Beside a home that suits every slicing, only wide slicings gain from their own.
                fewest = _WIDE * target.mesh.cores * shares
                homes[tensor, entries] = [*_thin(usable, fewest), *[spread] * shares]
        return homes

    def _variants(self, unit: Unit) -> Iterator[tuple[Homes, int]]:
        """Each set of homes, all-DRAM first, with the SRAM that it leaves for buffers."""
        maps, entries, network = self._maps(unit), unit[1], self.network
        tensors, sram, seen = list(dict.fromkeys(maps.values())), self.target.core.sram_words, set()
        for own in ({}, *(own for *_, own in self.listers[unit].locals)):
            usable = [
                [
                    None,
                    *(
                        home
                        for home in self.homes[tensor, entries]
                        if isinstance(home, Spread)
                        or all(own.get(role) == home for role in maps if maps[role] == tensor)
                    ),
                ]
                for tensor in tensors
            ]
            for picks in filter(lambda picks: picks not in seen, product(*usable)):
                seen.add(picks)
                at = dict(zip(tensors, picks, strict=True))
                sizes = [
                    footprint(home, network.tensors[name]) * entries // network.batch
                    for name, home in at.items()
                ]
                # An output may take the place of an input like it. The MILP knows when it can.
                held = sum(sizes) - max(
                    (size for size in sizes if sizes.count(size) > 1), default=0
                ) * (sum(sizes) > sram * 0.6)
                free = sram // ALIGNMENT * ALIGNMENT - held - 2 * ALIGNMENT if held else sram
                if free > 0:
                    yield tuple((role, home) for role in maps if (home := at[maps[role]])), free

    def _passing_words(self, unit: Unit) -> list[int]:
        """What tensors that only wait during a step might take: none of them, the least, or all."""
        (span, entries), network = unit, self.network
        first, last = (self._positions[layer] for layer in (span[0], span[-1]))
        touched = {name for layer in span for name in (*layer.inputs, layer.output)}
        sizes = [
            min(footprint(home, network.tensors[name]) for home in homes) * entries // network.batch
            for name, (born, dead) in self._lives.items()
            if born < first and last < dead and name not in touched
            if (homes := self.homes[name, entries])
        ]
        return [0, min(sizes), sum(sizes)] if sizes else [0]

    def _rooms(self, unit: Unit, free: int) -> list[int]:
        """The sizes of SRAM worth asking for, largest first."""
        rooms = {free - words for words in self._passing_words(unit) if words < free}
        sizes = {int(room * (1 - share)) for room in rooms for share in _LEFT_FOR_PREFETCH}
        return [free, *sorted(sizes, reverse=True)[1:]]

    def _prefetches(self, unit: Unit) -> bool | None:
        """Whether a step must have its weights loaded ahead or must not. None if it may."""
        first = unit[0][0]
        wanted = self.pins[first.name].prefetch if first.name in self.pins else None
        has_weights = any(each.is_weights for each in self.listers[unit].work.operands)
        if has_weights and (at := self._positions[first]):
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
        words = sum(each.access.extent.words for each in lister.work.operands if each.is_weights)
        loading = words / self.target.dram_words_per_cycle
        may_pay = any(loading > _WORTH_PREFETCH * each.cost.cycles for each in found)
        if prefetches or (prefetches is None and may_pay):
            queries = [Query(prices, room, felt) for room, felt in product(rooms, _FELT)]
            found = ({} if prefetches else found) | lister.best(homes, queries)
        return {offer: found[offer] for offer in _worthwhile(found, prices)}

    def _ask(self, units: Sequence[Unit], price_lists: Sequence[Cost]) -> list[Option]:
        """Steps of one shape ask the same, and are answered once."""
        lister = self.listers[units[0]]
        variants = {unit: list(self._variants(unit)) for unit in units}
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
                variant = (homes, tuple(self._rooms(unit, free)), self._prefetches(unit))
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
        return [replace(option, offer=offer) for offer in offers]
