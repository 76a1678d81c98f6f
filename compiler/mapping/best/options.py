"""The options of the network's MILP: for every way to fuse, every set of homes, the best plans."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

from compiler.ir.layers import Layer, Network
from compiler.ir.plans import ALIGNMENT, Home, Homes, Local, feature_maps, footprint
from compiler.ir.work import Role, Work
from compiler.mapping.best.homes import (
    is_small_enough,
    may_leave_dram,
    spread_home,
)
from compiler.mapping.best.shortlist import Cost, Offer, Query, Shortlister
from compiler.mapping.pins import FREE, Pin, Pins
from compiler.network_passes.fuse import fused, private_tensors
from grammars.errors import MappingError
from grammars.target.machine import Target

Span = tuple[Layer, ...]  # layers that run as one step

_LADDER = 1.4  # the growth from one core count to the next, for tensors that stay local
_LEFT_FOR_OTHERS = (0, 0.35, 0.7)  # shares of the free SRAM, for tensors that pass a step by
_WORTH_KEEPING = 3  # a variant that costs this many times the all-DRAM one cannot pay back


@dataclass(frozen=True, eq=False)
class Option:
    span: Span
    offer: Offer
    query: Query  # that the offer answers


def _spans(chain: Span, pins: Pins) -> Iterator[Span]:
    """Each layer alone, and the chain's first layer with those after it that are not pinned."""
    yield from ((layer,) for layer in chain)
    for end in range(2, len(chain) + 1):
        if chain[end - 1].name in pins:
            return
        yield chain[:end]


def _thin(homes: Sequence[Local]) -> list[Home]:
    """A ladder of core counts for each way to cut. A larger mesh only adds rungs."""
    kept: list[Home] = [home for home in homes if len(home.boxes()) == 1]
    for axis in ("channels", "pixels"):
        by_parts, last = {len(getattr(home, axis)) - 1: home for home in homes}, 1
        for count in sorted(by_parts.keys() - {1}):
            if count >= _LADDER * last or count == max(by_parts):
                kept.append(by_parts[count])
                last = count
    return kept


class Options:
    def __init__(
        self, network: Network, chains: Sequence[Span], pins: Pins, target: Target
    ) -> None:
        self.network, self.target = network, target
        self.listers: dict[Span, Shortlister] = {}
        shared: dict[tuple[Work, Pin], Shortlister] = {}
        refusals: dict[Layer, MappingError] = {}
        for span in (span for chain in chains for span in _spans(chain, pins)):
            key = (fused(span), pins.get(span[0].name, FREE))
            try:
                shared[key] = self.listers[span] = shared.get(key) or Shortlister(
                    span[0].name, *key, target
                )
            except MappingError as refusal:
                refusals.setdefault(span[0], refusal)
        # A layer may fit only alone, or a pin may suit only its fused step.
        self._shortest = {span[0]: lister for span, lister in reversed(self.listers.items())}
        for layer, reason in refusals.items():
            if layer not in self._shortest:
                raise reason
        self.homes = self._homes()
        self._shortlists = cache(Shortlister.shortlists)  # layers of one shape ask the same

    def _homes(self) -> Mapping[str, list[Home]]:
        """For each tensor, the homes that its producer can write and all its readers can read."""
        shapes, uses = self.network.shapes, private_tensors(self.network)
        users: dict[str, list[tuple[Layer, Role]]] = defaultdict(list)
        for layer in self.network.layers:
            for role, tensor in feature_maps((layer,)).items():
                users[tensor].append((layer, role))
        homes: dict[str, list[Home]] = defaultdict(list)
        for tensor in uses:
            if may_leave_dram((layer for layer, _ in users[tensor]), shapes, tensor):
                offered, *others = (
                    self._shortest[layer].local_homes(role) for layer, role in users[tensor]
                )
                common = [home for home in offered if all(home in other for other in others)]
                found = _thin(
                    [home for home in common if is_small_enough(home, shapes[tensor], self.target)]
                )
                spread = spread_home(shapes[tensor], self.target)
                shares = self.target.noc.peer_access and self.target.mesh.cores > 1
                homes[tensor] = found + [spread] * (
                    shares and is_small_enough(spread, shapes[tensor], self.target)
                )
        return homes

    def _passed_by(self, span: Span) -> bool:
        """Whether a tensor that could stay in SRAM is made before the span and read after it."""
        layers = self.network.layers
        before = layers[: layers.index(span[0])]
        after = layers[layers.index(span[-1]) + 1 :]
        waiting = {layer.output for layer in before if self.homes[layer.output]} - {
            *feature_maps(span).values()
        }
        return any(waiting.intersection(layer.inputs) for layer in after)

    def _variants(self, span: Span) -> Iterator[tuple[Homes, tuple[int, ...]]]:
        """Each set of homes, all-DRAM first, with the SRAM limits to find plans for."""
        tensors, sram = feature_maps(span), self.target.core.sram_words
        shares = _LEFT_FOR_OTHERS if self._passed_by(span) else _LEFT_FOR_OTHERS[:1]
        offered = (
            () if span[0].geometry.is_dense else self.homes[name] for name in tensors.values()
        )
        for picks in product(*([None, *homes] for homes in offered)):
            by_tensor = dict(zip(tensors.values(), picks, strict=True))
            if picks != tuple(by_tensor[tensor] for tensor in tensors.values()):
                continue
            held = sum(
                footprint(home, self.network.shapes[name]) for name, home in by_tensor.items()
            )
            free = sram // ALIGNMENT * ALIGNMENT - held if held else sram
            if free > 0:
                homes = Homes(
                    **{str(role): home for role, home in zip(tensors, picks, strict=True)}
                )
                yield homes, tuple(int(free * (1 - share)) for share in shares)

    def best_at(self, prices: Sequence[Cost]) -> list[list[Option]]:
        """For each price list, the best option of every variant."""
        options: dict[Cost, dict[tuple[Span, Offer], Option]] = {each: {} for each in prices}
        for span, lister in self.listers.items():
            in_dram: dict[Cost, float] = {}
            for homes, limits in self._variants(span):
                queries = tuple(Query(*pair) for pair in product(prices, limits))
                for query, offers in zip(
                    queries, self._shortlists(lister, homes, queries, 1), strict=True
                ):
                    for offer in offers:
                        value = offer.cost.at(query.prices)
                        if value <= _WORTH_KEEPING * in_dram.setdefault(query.prices, value):
                            options[query.prices].setdefault(
                                (span, offer), Option(span, offer, query)
                            )
        return [list(found.values()) for found in options.values()]

    def shortlist(self, option: Option, length: int) -> list[Option]:
        """An option, and the next best of its variant."""
        lister, homes = self.listers[option.span], option.offer.choice.homes
        (offers,) = self._shortlists(lister, homes, (option.query,), length)
        return [replace(option, offer=offer) for offer in offers]
