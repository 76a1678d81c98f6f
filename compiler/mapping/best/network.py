"""One MILP for the whole network: a plan for each layer, its fusion, and each tensor's home."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import inf

from compiler.ir.layers import Layer, Network
from compiler.ir.plans import Home, feature_maps, footprint
from compiler.mapping.best.options import Option, Span
from compiler.mapping.best.shortlist import Cost
from compiler.mapping.milp import Linear, Milp, Variable, chosen, dot, total

NO_BUDGET = Cost(inf, inf, inf)
_TIE_BREAK = 1e-9
_EDP_TOLERANCE = 1e-5


def total_cost(options: Sequence[Option]) -> Cost:
    return Cost(*map(sum, zip(*(option.offer.cost for option in options), strict=True)))


class NetworkMilp:
    """`caps` limits the words of tensors that stay in SRAM during some steps."""

    def __init__(
        self,
        network: Network,
        options: Sequence[Option],
        sram_words: int,
        budget: Cost = NO_BUDGET,
        caps: Mapping[Span, int] | None = None,
    ) -> None:
        self.network, self.options, self.milp = network, options, Milp()
        self.picks = self.milp.binaries(len(options))
        self.position = {layer: at for at, layer in enumerate(network.layers)}
        covering: dict[Layer, list[Variable]] = defaultdict(list)
        for option, pick in zip(options, self.picks, strict=True):
            for layer in option.span:
                covering[layer].append(pick)
        for picks in covering.values():
            self.milp.require(total(picks) == 1)
        self._limit_sram(self._agree_on_homes(), sram_words, caps or {})
        for at, limit in enumerate(budget):
            if limit < inf:  # in millionths, so that the solver's tolerance is far below a cycle
                shares = (1e6 * option.offer.cost[at] / limit for option in options)
                self.milp.require(dot(shares, self.picks) <= 1e6)

    def _agree_on_homes(self) -> dict[str, Linear]:
        """Makes every reader find a tensor where it was put. Returns each one's SRAM words."""
        ends: dict[tuple[str, Home], dict[Layer, list[Variable]]] = defaultdict(
            lambda: defaultdict(list)
        )
        users: dict[str, dict[Layer, None]] = defaultdict(dict)  # the producer first
        for layer in self.network.layers:
            for tensor in (*layer.inputs, layer.output):
                users[tensor][layer] = None
        for option, pick in zip(self.options, self.picks, strict=True):
            homes = {
                name: option.offer.choice.homes.of(role)
                for role, name in feature_maps(option.span).items()
            }
            for tensor, home in homes.items():
                for layer in option.span if home else ():
                    if layer in users[tensor]:
                        ends[tensor, home][layer].append(pick)
        words: dict[str, list[Linear]] = defaultdict(list)
        for (tensor, home), picks in ends.items():
            producer, *readers = users[tensor]
            for reader in readers:
                if picks[reader] or picks[producer]:
                    self.milp.require(total(picks[reader]) - total(picks[producer]) == 0)
            words[tensor].append(
                footprint(home, self.network.shapes[tensor]) * total(picks[producer])
            )
        self.lives = {tensor: [self.position[layer] for layer in users[tensor]] for tensor in words}
        return {tensor: total(terms) for tensor, terms in words.items()}

    def _limit_sram(
        self, resident: Mapping[str, Linear], size: int, caps: Mapping[Span, int]
    ) -> None:
        by_span: dict[Span, list[int]] = defaultdict(list)
        for at, option in enumerate(self.options):
            by_span[option.span].append(at)
        for span, members in by_span.items():
            first, last = self.position[span[0]], self.position[span[-1]]
            live = [
                words
                for name, words in resident.items()
                if self.lives[name][0] <= last and first <= self.lives[name][-1]
            ]
            picks = [self.picks[at] for at in members]
            buffers = dot((self.options[at].offer.sram_words for at in members), picks)
            # If another fusion runs these layers, its own constraint holds and this one must not.
            slack = len(span) * size * (1 - total(picks))
            self.milp.require(buffers + total(live) <= size + slack)
            if span in caps:
                self.milp.require(total(live) <= caps[span] + slack)

    def cheapest(self, prices: Cost, gap: float = 0.0) -> list[Option] | None:
        """The options of least cost, in the network's order. None if the budget forbids all."""
        values = [option.offer.cost.at(prices) for option in self.options]
        unit = max(values) / 1e6 or 1
        weights = (value / unit * (1 + _TIE_BREAK * at) for at, value in enumerate(values))
        if not self.milp.minimise(dot(weights, self.picks), gap):
            return None
        picked = (self.options[at] for at in chosen(self.picks))
        return sorted(picked, key=lambda option: self.position[option.span[0]])

    def least_product(self) -> list[Option] | None:
        """The least energy times delay. It lies on their convex hull, which is bisected."""

        def edp(options: Sequence[Option]) -> float:
            cost = total_cost(options)
            return float(cost.cycles * cost.energy_pj)

        fastest = self.cheapest(Cost(cycles=1))
        thriftiest = self.cheapest(Cost(energy_pj=1))
        if fastest is None or thriftiest is None:
            return None
        best = min(fastest, thriftiest, key=edp)
        edges = [(total_cost(fastest), total_cost(thriftiest))]
        while edges:
            left, right = edges.pop()
            prices = Cost(left.energy_pj - right.energy_pj, right.cycles - left.cycles)
            if min(prices[:2]) <= 0 or left.cycles * right.energy_pj > edp(best) * (
                1 - _EDP_TOLERANCE
            ):
                continue
            found = self.cheapest(prices) or best
            middle, best = total_cost(found), min(best, found, key=edp)
            if middle.at(prices) < left.at(prices) * (1 - _EDP_TOLERANCE):
                edges += [(left, middle), (middle, right)]
        return best
