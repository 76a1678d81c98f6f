"""The network's MILP against brute force, on made-up prices."""

from dataclasses import replace
from itertools import pairwise, product
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from compiler.ir.plans import Choice, Spread, Task
from compiler.ir.work import Work
from compiler.mapping.best import network as milp_module
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.network import NetworkMilp, total_cost
from compiler.mapping.best.offers import Offer
from compiler.mapping.best.options import Option
from tests.support.models import Net, lowered

SRAM = 100


def residual_block():
    net = Net(x=(1, 8, 4, 4))
    skip = net.conv("x", 8, 8, (1, 1))
    net.add("Add", net.conv(net.conv(skip, 8, 8, (1, 1)), 8, 8, (1, 1)), skip)
    return lowered(net)


def made_up_options(network, rng):
    """Random prices for every span and set of homes. A resident tensor takes 32 words."""
    layers, options = network.layers, []
    for span in [*((layer,) for layer in layers), tuple(layers[2:])]:
        work = Work.of(span, network)
        maps = Task(span, Choice(work, None)).feature_maps
        inner = [role for role, name in maps.items() if name not in network.public]
        for homes in product([None, Spread(4, 4, 4)], repeat=len(inner)):
            choice = Choice(
                work, None, tuple(each for each in zip(inner, homes, strict=True) if each[1])
            )
            cost = Cost(*rng.integers(1, 99, 3).tolist())
            options.append(
                Option(span, 1, Offer(choice, cost, int(rng.integers(10, SRAM))), None, cost)
            )
    return options


def is_workable(options):
    homes, lives = {}, {}
    for step, option in enumerate(options):
        for role, name in option.task.feature_maps.items():
            home = option.offer.choice.home(role)
            if homes.setdefault(name, home) != home:
                return False
            lives.setdefault(name, []).append(step)
    held = [
        sum(32 for name, life in lives.items() if homes[name] and life[0] <= step <= life[-1])
        for step in range(len(options))
    ]
    return all(
        option.offer.sram_words + words <= SRAM for option, words in zip(options, held, strict=True)
    )


def workable_picks(network, options):
    a, b, c, d = network.layers
    covers = ([(a,), (b,), (c,), (d,)], [(a,), (b,), (c, d)])
    every = (
        picks
        for cover in covers
        for picks in product(*([o for o in options if o.span == span] for span in cover))
    )
    return filter(is_workable, every)


def with_prefetch(network, options, rng):
    """Random idle times, and a faster twin of each later option that has its weights loaded."""
    for option in options:
        idle, twins_idle, load = (2 ** rng.uniform(0, 7, 3)).tolist()
        offer = replace(option.offer, sram_words=10, idle_cycles=idle)
        yield replace(option, offer=offer)
        if option.span[0] != network.layers[0]:
            choice = replace(offer.choice, preloaded=True)
            offer = replace(offer, choice=choice, idle_cycles=twins_idle, ahead_cycles=load)
            yield replace(option, offer=offer, cost=option.cost.times(0.3))


def cycles_with_delays(picks):
    return total_cost(picks).cycles + sum(
        max(later.offer.ahead_cycles - milp_module._USABLE_IDLE * earlier.offer.idle_cycles, 0)
        for earlier, later in pairwise(picks)
    )


@pytest.mark.parametrize("many", [0, 10_000], ids=["split delays", "whole delays"])
@settings(max_examples=20)
@given(st.integers(0, 999))
def test_prefetch_is_priced_as_by_brute_force(many, seed):
    network, rng = residual_block(), np.random.default_rng(seed)
    options = list(with_prefetch(network, made_up_options(network, rng), rng))

    with patch.object(milp_module, "_MANY_OPTIONS", many):
        picked = NetworkMilp(network, options, SRAM).cheapest(Cost(cycles=1))

    least = min(map(cycles_with_delays, workable_picks(network, options)))
    assert cycles_with_delays(picked) == pytest.approx(least)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(60, 300))
def test_the_network_milp_matches_brute_force_for_every_objective_and_budget(seed, max_cycles):
    network = residual_block()
    options = made_up_options(network, np.random.default_rng(seed))
    every = map(total_cost, workable_picks(network, options))
    costs = [cost for cost in every if cost.cycles <= max_cycles]

    milp = NetworkMilp(network, options, SRAM, Cost(max_cycles, np.inf, np.inf))

    if not costs:
        assert milp.cheapest(Cost(cycles=1)) is None
        return
    for prices in (Cost(cycles=1), Cost(energy_pj=1), Cost(dram_words=1)):
        assert is_workable(picked := milp.cheapest(prices))
        assert total_cost(picked).at(prices) == min(cost.at(prices) for cost in costs)
    product_cost = total_cost(milp.least_product())
    assert product_cost.cycles * product_cost.energy_pj == min(
        cost.cycles * cost.energy_pj for cost in costs
    )
