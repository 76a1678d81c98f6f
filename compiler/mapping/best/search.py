"""The best strategy: shortlist plans by estimate, then choose among them by accurate prediction."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import floor, inf

from compiler.ir.layers import Network
from compiler.ir.plans import Choice, Homes, Task
from compiler.mapping.best.network import NO_BUDGET, NetworkMilp, total_cost
from compiler.mapping.best.options import Option, Options, Span
from compiler.mapping.best.shortlist import Cost, Offer
from compiler.mapping.budget import over_budget
from compiler.mapping.goal import Goal, Objective
from compiler.mapping.pins import Pins
from compiler.network_passes.place_sram import Fragmented, place_sram
from compiler.prediction.predict import Prediction
from grammars.target.machine import WORD_BITS, Target
from grammars.tooling.parallel import in_threads

Predictor = Callable[[Choice], Prediction]

TIME = Cost(cycles=1, energy_pj=1e-9)  # the small prices settle ties
ENERGY = Cost(cycles=1e-3, energy_pj=1)
TRAFFIC = Cost(cycles=1e-3, dram_words=1)
_ESTIMATE_GAP = 2e-3  # the estimates are no finer than this
_NEVER_RESTS = 0.995
_PREDICTIONS, _SHORTEST_LIST, _LONGEST_LIST = 110, 3, 12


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


def _priced(shortlist: Sequence[Option], predictor: Predictor, target: Target) -> list[Offer]:
    """With accurate costs. A plan that never lets its bottleneck rest ends the list."""
    offers: list[Offer] = []
    for option in shortlist:
        prediction = predictor(option.offer.choice)
        offers.append(replace(option.offer, cost=Cost.of(prediction.activity, target)))
        if max(prediction.compute_share, prediction.dram_share) > _NEVER_RESTS:
            break
    return offers


def _finalists(
    search: Options, options: Sequence[Option], prices: Cost, predictor: Predictor
) -> list[Option]:
    """The shortlists of the options that win by estimate, and their steps with no residency.

    The accurate predictions go to the steps in proportion to their cost.
    """
    milp = NetworkMilp(search.network, options, search.target.core.sram_words)
    winners = milp.cheapest(prices, _ESTIMATE_GAP)
    assert winners, "every layer has an option that needs nothing of the others"
    stakes: dict[Offer, float] = defaultdict(float)
    for winner in winners:
        stakes[winner.offer] += winner.offer.cost.at(prices)
    shortlists = {}
    for winner in winners:
        length = round(_PREDICTIONS * stakes[winner.offer] / (sum(stakes.values()) or 1))
        shortlists[winner.offer] = search.shortlist(
            winner, min(max(length, _SHORTEST_LIST), _LONGEST_LIST)
        )
    spans = {winner.span for winner in winners}
    in_dram = [o for o in options if o.span in spans and o.offer.choice.homes == Homes()]
    shortlists = {option.offer: [option] for option in in_dram} | shortlists
    results = in_threads(lambda each: _priced(each, predictor, search.target), shortlists.values())
    priced = dict(zip(shortlists, results, strict=True))
    return [
        replace(option, offer=offer)
        for option in winners + in_dram
        for offer in priced[option.offer]
    ]


def _solve(
    network: Network, pool: Sequence[Option], goal: Goal, budget: Cost, target: Target
) -> list[Option] | None:
    """The best options whose tensors and buffers can also be laid out in SRAM."""
    caps: dict[Span, int] = {}
    prices = {Objective.MIN_COMP: TIME, Objective.MIN_ENERGY: ENERGY, Objective.MIN_DRAM: TRAFFIC}
    while True:
        milp = NetworkMilp(network, pool, target.core.sram_words, budget, caps)
        picked = (
            milp.cheapest(prices[goal.objective])
            if goal.objective in prices
            else milp.least_product()
        )
        if picked is None:
            return None
        tasks = [Task(option.span, option.offer.choice) for option in picked]
        try:
            place_sram(
                tasks,
                [option.offer.sram_words for option in picked],
                network.shapes,
                target.core.sram_words,
            )
        except Fragmented as cramped:
            span = cramped.task.layers
            caps[span] = caps.get(span, target.core.sram_words) * 3 // 4
        else:
            return picked


def _explain_budget(
    network: Network, pool: Sequence[Option], goal: Goal, budget: Cost, target: Target
) -> Exception:
    def best(objective: Objective, within: Cost) -> Cost | None:
        picked = _solve(network, pool, replace(goal, objective=objective), within, target)
        return total_cost(picked) if picked else None

    thriftiest = best(Objective.MIN_ENERGY, budget._replace(energy_pj=inf))
    reachable = thriftiest or best(Objective.MIN_COMP, NO_BUDGET)
    assert reachable
    return over_budget(goal, target.seconds(reachable.cycles), reachable.energy_pj)


def map_best(
    network: Network,
    chains: Sequence[Span],
    goal: Goal,
    pins: Pins,
    target: Target,
    predictor: Predictor,
) -> list[Task]:
    price_lists = _price_lists(goal, target)
    pool: dict[tuple[Span, Choice], Option] = {}
    search = Options(network, chains, pins, target)
    for prices, options in zip(price_lists, search.best_at(price_lists), strict=True):
        for option in _finalists(search, options, prices, predictor):
            pool[option.span, option.offer.choice] = option
    cycles = inf if goal.max_seconds is None else floor(goal.max_seconds / target.seconds(1) + 1e-6)
    budget = Cost(max(cycles, 1), goal.max_energy_pj or inf, inf)
    picked = _solve(network, list(pool.values()), goal, budget, target)
    if picked is None:
        raise _explain_budget(network, list(pool.values()), goal, budget, target)
    return [Task(option.span, option.offer.choice) for option in picked]
