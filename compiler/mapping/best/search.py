"""The best strategy: shortlist plans by estimate, then choose among them by accurate prediction."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from math import floor, inf

from compiler.ir.layers import Layer, Network
from compiler.ir.plans import Choice, Task
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.network import NO_BUDGET, NetworkMilp
from compiler.mapping.best.offers import Offer
from compiler.mapping.best.options import Option, Options
from compiler.mapping.best.spans import Span
from compiler.mapping.best.stock import stocked
from compiler.mapping.budget import over_budget
from compiler.mapping.goal import Goal, Objective
from compiler.mapping.pins import Pins, refusal
from compiler.nest_passes.tiling.ahead import ahead_words
from compiler.network_passes.place_sram import Fragmented, place_sram
from compiler.network_passes.unfold import Run, shorter_part, unfold
from compiler.prediction.predict import Prediction
from grammars.target.machine import WORD_BITS, Target
from grammars.tooling.parallel import in_threads

Predictor = Callable[[Choice], Prediction]

TIME = Cost(cycles=1, energy_pj=1e-9)  # the small prices settle ties
ENERGY = Cost(cycles=1e-3, energy_pj=1)
TRAFFIC = Cost(cycles=1e-3, dram_words=1)
_PRICES = {Objective.MIN_COMP: TIME, Objective.MIN_ENERGY: ENERGY, Objective.MIN_DRAM: TRAFFIC}
_ESTIMATE_GAP = 5e-3  # the estimates are no finer than this
_NEVER_RESTS = 0.995
_PREDICTIONS, _SHORTEST_LIST, _LONGEST_LIST = 110, 3, 12
_PACKET_HOPS, _FEWEST_HOPS = 32e6, 5e5  # to be predicted for the network, and for any one step
_MOSTLY_BUSY, _CLEARLY_MORE = 0.75, 0.3
_IDLE_WHILE_WAITING = 0.4  # of the DRAM's idle time is usable when the cores wait for the mesh
_PESSIMISM = 1.03  # an estimate is seldom higher than this many times the prediction


def _price_lists(goal: Goal, target: Target) -> list[Cost]:
    """The trade-offs between time and energy for which to gather plans."""
    energy, core = target.energy, target.core
    half_busy_core = energy.idle_pj + energy.mac_pj * core.p_ox * core.p_of / 2
    half_busy_dram = energy.dram_load_pj * WORD_BITS * target.dram_words_per_cycle / 2
    cycle_pj = target.mesh.cores * half_busy_core + half_busy_dram or 1
    # Even the fastest list minds energy a little, or it would wake cores that gain nothing.
    fastest, *blends = (Cost(cycles=cycle_pj * worth, energy_pj=1) for worth in (20, 1, 0.2))
    own = [TRAFFIC] if goal.objective == Objective.MIN_DRAM else [fastest]
    if goal.has_budget or goal.objective in (Objective.MIN_ENERGY, Objective.MIN_EDP):
        return list(dict.fromkeys([*own, fastest, *blends, ENERGY]))
    return own


def _self_reliant(options: Sequence[Option]) -> list[Option]:
    """Those that need nothing of other steps."""
    return [
        each for each in options if not (each.offer.choice.homes or each.offer.choice.preloaded)
    ]


@dataclass(frozen=True)
class _Search:
    network: Network
    options: Options
    target: Target
    predict: Predictor

    def _priced(self, option: Option) -> tuple[Option, bool]:
        """With accurate costs, and whether the plan never lets its bottleneck rest."""
        choice, target = option.offer.choice, self.target
        prediction = self.predict(choice)
        cost, idle = Cost.of(prediction.activity, target), 1 - prediction.dram_share
        idle *= 1 if prediction.compute_share >= _MOSTLY_BUSY else _IDLE_WHILE_WAITING
        words = ahead_words(choice, target.core) if choice.preloaded else 0
        word_pj = WORD_BITS * (target.energy.dram_load_pj + target.energy.sram_store_pj)
        carried = Cost(0, words * word_pj, words)
        offer = replace(
            option.offer, cost=Cost.total([cost, carried]), idle_cycles=idle * cost.cycles
        )
        runs, rest = divmod(self.network.batch, option.entries)
        costs = [offer.cost.times(runs)]
        if rest:
            last = self.predict(shorter_part(option.task, rest, self.network, target.core))
            costs += [Cost.of(last.activity, target), carried]
        busiest = max(prediction.compute_share, prediction.dram_share)
        return replace(option, offer=offer, cost=Cost.total(costs)), busiest > _NEVER_RESTS

    def _laid_out(
        self,
        options: Sequence[Option],
        pick: Callable[[NetworkMilp], list[Option] | None],
        budget: Cost = NO_BUDGET,
    ) -> list[Option] | None:
        """The best options whose tensors and buffers can also be laid out in SRAM."""
        caps: dict[Layer, int] = {}
        size = self.target.core.sram_words
        while picked := pick(NetworkMilp(self.network, options, size, budget, caps)):
            needs = [option.offer.sram_words - option.offer.early_words for option in picked]
            try:
                place_sram([each.task for each in picked], needs, self.network, self.target.core)
            except Fragmented as cramped:
                last = cramped.task.layers[-1]
                caps[last] = caps.get(last, size) * 7 // 8
            else:
                break
        return picked

    def winners(self, options: Sequence[Option], prices: Cost) -> list[Option]:
        """By estimate. Should all else fragment the SRAM, nothing stays there between steps."""

        def pick(milp: NetworkMilp) -> list[Option] | None:
            return milp.cheapest(prices, _ESTIMATE_GAP)

        if found := self._laid_out(options, pick) or self._laid_out(_self_reliant(options), pick):
            return found
        # Without pins, every layer has an option that needs nothing of the others.
        name = next(name for name, pin in self.options.pins.items() if pin.prefetch)
        raise refusal(name, "the step before has no room for its weights, or another batch_part")

    def _hops(self, option: Option) -> float:
        """For each image. A prediction takes time for every router that a packet passes."""
        return float(self.predict(option.offer.choice).activity.packet_hops / option.entries)

    def _runners_up(self, winner: Option, share: float, prices: Cost) -> list[Offer]:
        """The head of a winner's shortlist, for a share of the search's predictions."""
        length = min(max(round(_PREDICTIONS * share), _SHORTEST_LIST), _LONGEST_LIST)
        hops_left = max(_PACKET_HOPS * share, _FEWEST_HOPS)
        if self._hops(winner) > hops_left:
            return []
        offers, best = [], inf
        for option in self.options.shortlist(winner, length):
            if option.offer.cost.at(prices) > best * _PESSIMISM or hops_left < 0:
                break
            offers.append(option.offer)
            priced, never_rests = self._priced(option)
            best, hops_left = (
                min(best, priced.offer.cost.at(prices)),
                hops_left - self._hops(option),
            )
            if never_rests:
                break
        if winner.offer.choice.preloaded and winner.span[0].name not in self.options.pins:
            for felt in (None, 1):  # in case the step before has no time to spare
                rival = replace(winner, query=winner.query._replace(felt=felt))
                offers += [each.offer for each in self.options.shortlist(rival, 1)]
        return offers

    def finalists(self, winners: Sequence[Option], prices: Cost) -> list[Option]:
        """The winners and their shortlists, with predictions dealt out in proportion to cost."""
        stakes: dict[Offer, float] = defaultdict(float)
        for winner in winners:
            stakes[winner.offer] += winner.cost.at(prices)

        def runners_up(winner: Option) -> list[Offer]:
            share = stakes[winner.offer] / (sum(stakes.values()) or 1)
            return self._runners_up(winner, share, prices)

        distinct = {winner.offer: winner for winner in winners}
        shortlists = dict(zip(distinct, in_threads(runners_up, distinct.values()), strict=True))
        found = [
            replace(each, offer=offer)
            for each in winners
            for offer in (each.offer, *shortlists[each.offer])
        ]
        return [priced for priced, _ in in_threads(self._priced, found)]

    def fallbacks(
        self, options: Sequence[Option], pool: Sequence[Option], prices: Cost
    ) -> list[Option]:
        """For each step of the pool, the best option that needs nothing of other steps."""
        units, best = {(each.span, each.entries) for each in pool}, {}
        for option in sorted(_self_reliant(options), key=lambda each: -each.cost.at(prices)):
            if (option.span, option.entries) in units:
                best[option.span, option.entries] = option
        return [priced for priced, _ in in_threads(self._priced, best.values())]

    def linked(self, tasks: Sequence[Task]) -> list[Task]:
        """With each step loading for the next: all along if it mostly computes, else at its end."""
        linked = list(tasks)
        for at, (task, following) in enumerate(pairwise(tasks)):
            if following.choice.preloaded:
                alone = self.predict(task.choice)
                spreads = alone.compute_share > alone.dram_share + _CLEARLY_MORE
                linked[at] = task.with_choice(ahead=following.choice, spreads_ahead=spreads)
        return linked

    def solve(
        self, pool: Sequence[Option], objective: Objective, budget: Cost
    ) -> list[Task] | None:
        def pick(milp: NetworkMilp) -> list[Option] | None:
            prices = _PRICES.get(objective)
            return milp.cheapest(prices) if prices else milp.least_product()

        picked = self._laid_out(pool, pick, budget)
        if not picked:
            return None
        tasks = self.linked([option.task for option in picked])
        if objective != Objective.MIN_COMP or budget != NO_BUDGET:
            return tasks
        rival = stocked(picked, tasks, self.network, self.options.pins, self.target, self.predict)
        return min(tasks, rival or tasks, key=lambda each: self.cost_of(each).cycles)

    def cost_of(self, tasks: Sequence[Task]) -> Cost:
        runs = [
            run.choice
            for run in unfold(self.network, tasks, self.target.core)
            if isinstance(run, Run)
        ]
        in_threads(self.predict, set(runs))
        return Cost.total(Cost.of(self.predict(choice).activity, self.target) for choice in runs)


def _budget(goal: Goal, target: Target) -> Cost:
    cycles = (goal.max_seconds or inf) / target.seconds(1)
    whole_cycles = max(floor(cycles + 1e-6), 1) if cycles < inf else inf
    return Cost(whole_cycles, goal.max_energy_pj or inf, inf)


def _within(cost: Cost, budget: Cost) -> bool:
    return all(amount <= limit for amount, limit in zip(cost, budget, strict=True))


def _choose(
    search: _Search, pool: Sequence[Option], goal: Goal, winners: Sequence[Option]
) -> list[Task]:
    """The MILP only estimates what loading ahead costs, so budgets are checked on the result.

    The winners by estimate are known to fit, should the pool's better plans all fragment the SRAM.
    """
    target = search.target
    budget = _budget(goal, target)
    exact = [option for option in pool if not option.offer.choice.preloaded]

    def solved(
        *attempts: tuple[Sequence[Option], Objective, Cost],
    ) -> list[tuple[Cost, list[Task]]]:
        found = (search.solve(*each) for each in attempts)
        return [(search.cost_of(tasks), tasks) for tasks in found if tasks]

    ends = (Objective.MIN_COMP, Objective.MIN_ENERGY)
    aims = product((pool, exact), ends) if goal.has_budget else [(pool, goal.objective)]
    if not (found := solved(*((*aim, NO_BUDGET) for aim in aims))):
        fitting = search.linked([option.task for option in winners])
        found = [(search.cost_of(fitting), fitting)]
    least_of_each = Cost(*map(min, zip(*(cost for cost, _ in found), strict=True)))
    if goal.has_budget and _within(least_of_each, budget):
        thriftiest = (exact, Objective.MIN_ENERGY, budget._replace(energy_pj=inf))
        found += solved((pool, goal.objective, budget), (exact, goal.objective, budget), thriftiest)
    if allowed := [each for each in found if _within(each[0], budget)]:
        prices = _PRICES.get(goal.objective)
        return min(
            allowed,
            key=lambda each: each[0].at(prices) if prices else each[0].cycles * each[0].energy_pj,
        )[1]
    in_time = [cost for cost, _ in found if cost.cycles <= budget.cycles]
    closest = (
        min(in_time, key=lambda cost: cost.energy_pj) if in_time else min(cost for cost, _ in found)
    )
    raise over_budget(goal, target.seconds(closest.cycles), closest.energy_pj)


def map_best(
    network: Network,
    chains: Sequence[Span],
    goal: Goal,
    pins: Pins,
    target: Target,
    predict: Predictor,
) -> list[Task]:
    price_lists = _price_lists(goal, target)
    search = _Search(network, Options(network, chains, pins, target), target, predict)
    pool: list[Option] = []
    winners: list[Option] = []
    for prices, options in zip(price_lists, search.options.best_at(price_lists), strict=True):
        winners = search.winners(options, prices)
        pool += search.finalists(winners, prices)
        if len(price_lists) > 1:
            pool += search.fallbacks(options, pool, prices)
    distinct = {(option.span, option.entries, option.offer.choice): option for option in pool}
    return _choose(search, list(distinct.values()), goal, winners)
