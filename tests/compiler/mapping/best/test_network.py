"""The network's MILP against brute force, on made-up prices."""

from itertools import product

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from compiler.ir.plans import Choice, Spread, Task
from compiler.ir.work import Work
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


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(60, 300))
def test_the_network_milp_matches_brute_force_for_every_objective_and_budget(seed, max_cycles):
    network = residual_block()
    options = made_up_options(network, np.random.default_rng(seed))
    a, b, c, d = network.layers
    covers = ([(a,), (b,), (c,), (d,)], [(a,), (b,), (c, d)])
    every = (
        picks
        for cover in covers
        for picks in product(*([o for o in options if o.span == span] for span in cover))
    )
    costs = [
        cost for cost in map(total_cost, filter(is_workable, every)) if cost.cycles <= max_cycles
    ]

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
