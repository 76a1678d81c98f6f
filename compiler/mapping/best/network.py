"""One MILP for the whole network: fusion, parts of the batch, plans, homes and prefetch."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from math import inf

from compiler.ir.layers import Layer, Network
from compiler.ir.operator import OFMAP
from compiler.ir.plans import Home
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.options import Option
from compiler.mapping.milp import Linear, Milp, Variable, chosen, dot, total
from compiler.network_passes.place_sram import held_words, overwritten

NO_BUDGET = Cost(inf, inf, inf)
_TIE_BREAK = 1e-9
_EDP_TOLERANCE = 1e-5
_USABLE_IDLE = 0.85  # of the time in which a step leaves the DRAM idle
_MANY_OPTIONS = 5000
_BAND = 3  # the ratio of the longest load in a band to the shortest

Stay = tuple[str, Home, int]  # a tensor, its home, and the entries of the batch that lie there
Handover = tuple[Home, int]  # the same, of the tensor that one step leaves for the next


def total_cost(options: Sequence[Option]) -> Cost:
    return Cost.total(option.cost for option in options)


class NetworkMilp:
    """`caps` limits the SRAM that may be in use during some layers.

    With one delay for a border, the relaxation hides a load in idle time that no single option
    before it has. Among many options, branching would take long to find that out, so each delay
    is then split by handover and by band. Integer solutions cost the same.
    """

    def __init__(
        self,
        network: Network,
        options: Sequence[Option],
        sram_words: int,
        budget: Cost = NO_BUDGET,
        caps: Mapping[Layer, int] | None = None,
    ) -> None:
        self.network, self.options, self.milp = network, options, Milp()
        self._tight = len(options) > _MANY_OPTIONS
        self.picks = self.milp.binaries(len(options))
        self.position, self.users = network.positions, network.users
        # The options that run each layer, that begin with it, and that end with it.
        self.covering, self.starting, self.ending = (
            defaultdict[int, list[int]](list) for _ in range(3)
        )
        for number, option in enumerate(options):
            self.starting[self.position[option.span[0]]].append(number)
            self.ending[self.position[option.span[-1]]].append(number)
            for layer in option.span:
                self.covering[self.position[layer]].append(number)
        for at in self.position.values():
            self.milp.require(self._sum(self.covering[at]) == 1)
        self._limit_sram(self._agree_on_homes(), sram_words, caps or {})
        self.delays = self._prefetch()
        for at, limit in enumerate(budget):
            if limit < inf:  # in millionths, so that the solver's tolerance is far below a cycle
                shares = dot((1e6 * option.cost[at] / limit for option in options), self.picks)
                self.milp.require(shares + (at == 0) * 1e6 / limit * total(self.delays) <= 1e6)

    def _sum(self, numbers: Sequence[int]) -> Linear:
        return total(self.picks[number] for number in numbers)

    def _with_part(self, numbers: Sequence[int], entries: int) -> Linear:
        return self._sum([each for each in numbers if self.options[each].entries == entries])

    def _agree_on_homes(self) -> dict[Stay, tuple[Variable, int]]:
        """Makes every layer find a tensor where it was put. Returns each stay, and its words."""
        ends: dict[Stay, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        words: dict[Stay, int] = {}
        for number, option in enumerate(self.options):
            maps, homes = option.task.feature_maps, option.offer.choice.homes
            span = range(self.position[option.span[0]], self.position[option.span[-1]] + 1)
            roles = {(maps[role], home, option.entries): role for role, home in homes}
            for stay, role in roles.items():
                if stay not in words:
                    words[stay] = held_words(option.task, role, self.network)
                for at in filter(span.__contains__, self.users[stay[0]]):
                    ends[stay][at].append(number)
        stays = dict(zip(ends, self.milp.binaries(len(ends)), strict=True))
        for (tensor, home, entries), by_layer in ends.items():
            stay, users = stays[tensor, home, entries], self.users[tensor]
            for at in users:
                self.milp.require(self._sum(by_layer[at]) == stay)
            # A part of the batch can wait in SRAM only within its segment.
            for at in range(users[0], users[-1]) if entries < self.network.batch else ():
                if at not in users:
                    self.milp.require(stay <= self._with_part(self.covering[at], entries))
        return {stay: (variable, words[stay]) for stay, variable in stays.items()}

    def _own_words(self, option: Option, at: int) -> int:
        """A step's buffers, and those of its tensors that are not alive at one of its layers."""
        task, words = option.task, {}
        for role, _ in task.choice.homes:
            if task.feature_maps[role] not in self.network.alive[at]:
                words[task.feature_maps[role]] = held_words(task, role, self.network)
        own = option.offer.sram_words + sum(words.values())
        last_readers = self.network.last_readers
        if task.choice.home(OFMAP) and overwritten(task.layers, task.choice, last_readers):
            return own - held_words(task, OFMAP, self.network)
        return own

    def _limit_sram(
        self, stays: Mapping[Stay, tuple[Variable, int]], size: int, caps: Mapping[Layer, int]
    ) -> None:
        """A step's last layer has the fullest SRAM, since the next step's weights count there."""
        held: dict[str, list[Linear]] = defaultdict(list)
        for (tensor, _, _), (variable, words) in stays.items():
            held[tensor].append(words * variable)
        for layer, at in self.position.items():
            if self.ending[at]:
                own = [
                    (self._own_words(self.options[each], at), each) for each in self.covering[at]
                ]
                own += [
                    (self.options[each].offer.early_words, each) for each in self.starting[at + 1]
                ]
                used = dot((words for words, _ in own), (self.picks[each] for _, each in own))
                kept = total(each for tensor in self.network.alive[at] for each in held[tensor])
                self.milp.require(used + kept <= caps.get(layer, size))

    def _prefetch(self) -> list[Variable]:
        """For each border between steps, the time by which loading ahead delays the first."""
        delays: list[Variable] = []
        for at, numbers in list(self.starting.items()):
            preloaded = [each for each in numbers if self.options[each].offer.choice.preloaded]
            if not preloaded:
                continue
            before = self.ending[at - 1]
            if self.network.batch > 1:  # both steps must have one size of part
                for entries in {self.options[each].entries for each in preloaded}:
                    lenders = self._with_part(before, entries)
                    self.milp.require(self._with_part(preloaded, entries) <= lenders)
            earlier = self._by_handover(before, at)
            for handover, later in self._by_handover(preloaded, at).items():
                delays += self._delays(earlier[handover], later)
        return delays

    def _by_handover(self, numbers: Sequence[int], at: int) -> dict[Handover | None, list[int]]:
        """Options on one side of a border, by what the two steps there must agree on."""
        if not self._tight:
            return {None: list(numbers)}
        tensor = self.network.layers[at - 1].output
        groups: dict[Handover | None, list[int]] = defaultdict(list)
        for number in numbers:
            task = self.options[number].task
            homes = {task.feature_maps[role]: home for role, home in task.choice.homes}
            shared = homes.get(tensor) if at in self.users[tensor] else None
            groups[shared, task.entries].append(number)
        return groups

    def _delays(self, before: Sequence[int], preloaded: Sequence[int]) -> Iterator[Variable]:
        """The part of a load that idle time does not hide, within each band of lengths."""
        loads = {each: self._ahead_cycles(self.options[each]) for each in preloaded}
        idle = {each: self._idle_cycles(self.options[each]) for each in before}
        edges = [max(loads.values())]
        for load in sorted(loads.values(), reverse=True) if self._tight else ():
            if load * _BAND < edges[-1]:
                edges.append(load)
        for high, low in pairwise([*edges, 0.0]):
            delay = self.milp.amount()
            needed, hidden = (self._within(side, low, high) for side in (loads, idle))
            self.milp.require(needed - hidden <= delay)
            yield delay

    def _within(self, cycles: Mapping[int, float], low: float, high: float) -> Linear:
        parts = {each: min(time, high) - low for each, time in cycles.items() if time > low}
        return dot(parts.values(), (self.picks[each] for each in parts))

    def _ahead_cycles(self, option: Option) -> float:
        """What preloading takes of the DRAM, in all runs."""
        return option.offer.ahead_cycles * self.network.batch / option.entries

    def _idle_cycles(self, option: Option) -> float:
        """What the DRAM can spare for preloading, in all runs."""
        return _USABLE_IDLE * (option.offer.idle_cycles * self.network.batch / option.entries)

    def cheapest(self, prices: Cost, gap: float = 0.0) -> list[Option] | None:
        """The options of least cost, in the network's order. None if the budget forbids all."""
        values = [option.cost.at(prices) for option in self.options]
        unit = max(values) / 1e6 or 1
        weights = (value / unit * (1 + _TIE_BREAK * at) for at, value in enumerate(values))
        objective = dot(weights, self.picks) + prices.cycles / unit * total(self.delays)
        minimise = self.milp.minimise_roughly if gap else self.milp.minimise
        if not minimise(objective, gap):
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
            least_between = left.cycles * right.energy_pj
            if min(prices[:2]) <= 0 or least_between > edp(best) * (1 - _EDP_TOLERANCE):
                continue
            found = self.cheapest(prices) or best
            middle, best = total_cost(found), min(best, found, key=edp)
            if middle.at(prices) < left.at(prices) * (1 - _EDP_TOLERANCE):
                edges += [(left, middle), (middle, right)]
        return best
