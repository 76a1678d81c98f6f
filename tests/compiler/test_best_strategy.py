import re
from itertools import combinations, pairwise, product

import numpy as np
import pytest
from compiler.lowering.lower import lower
from hypothesis import given, settings
from hypothesis import strategies as st

import cnnc
from backends.mapping_file import read_mapping
from compiler.frontend.normalise import normalise
from compiler.ir.plans import Choice, Homes, Spread, even_cuts, feature_maps
from compiler.mapping.best.network import NetworkMilp, total_cost
from compiler.mapping.best.options import Option
from compiler.mapping.best.shortlist import Cost, Offer
from grammars.bundle.folder import read_manifest
from tests.support.models import MODELS, Net, one_conv

SRAM = 100


def mapping_of(bundle):
    return {
        layer.name: layer for layer in read_mapping(bundle.path, read_manifest(bundle.path)).layers
    }


def residual_block():
    net = Net(x=(1, 8, 4, 4))
    skip = net.conv("x", 8, 8, (1, 1))
    net.add("Add", net.conv(net.conv(skip, 8, 8, (1, 1)), 8, 8, (1, 1)), skip)
    return lower(normalise(net.model(), None, {}), conv_only=False)


def made_up_options(network, rng):
    """Random prices for every span and set of homes. A resident tensor takes 32 words."""
    layers, options = network.layers, []
    for span in [*((layer,) for layer in layers), tuple(layers[2:])]:
        tensors = feature_maps(span)
        for homes in product(
            *([None] if name in ("x", "add3") else [None, Spread(4)] for name in tensors.values())
        ):
            choice = Choice(None, None, Homes(**dict(zip(map(str, tensors), homes, strict=True))))
            offer = Offer(
                choice, Cost(*rng.integers(1, 99, 3).tolist()), int(rng.integers(10, SRAM))
            )
            options.append(Option(span, offer, None))
    return options


def is_workable(options):
    homes, lives = {}, {}
    for step, option in enumerate(options):
        for role, name in feature_maps(option.span).items():
            if homes.setdefault(
                name, option.offer.choice.homes.of(role)
            ) != option.offer.choice.homes.of(role):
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


@given(st.integers(1, 22), st.integers(1, 4), st.sampled_from([1, 4, 8]))
def test_ragged_slices_are_balanced_as_well_as_brute_force_can(length, parts, lanes):
    def most_blocks(cuts):
        return max(-((begin - end) // lanes) for begin, end in pairwise(cuts))

    parts = min(parts, length)
    cuts = even_cuts(length, parts, lanes)

    assert (cuts[0], cuts[-1], len(set(cuts))) == (0, length, parts + 1)
    assert most_blocks(cuts) == min(
        most_blocks((0, *inner, length)) for inner in combinations(range(1, length), parts - 1)
    )


def compile_tinynet(folder, **options):
    return cnnc.compile(MODELS / "tinynet.onnx", "mesh4x4", folder, **options)


def test_each_objective_wins_on_its_own_measure(tmp_path):
    measures = {
        "min-comp": lambda total: total.cycles,
        "min-dram": lambda total: total.dram_words,
        "min-energy": lambda total: total.energy_pj,
        "min-edp": lambda total: total.cycles * total.energy_pj,
    }
    totals = {
        name: cnnc.simulate(compile_tinynet(tmp_path, objective=name)).total for name in measures
    }

    assert totals["min-energy"].energy_pj < 0.97 * totals["min-comp"].energy_pj
    for name, measure in measures.items():
        assert measure(totals[name]) <= 1.01 * min(map(measure, totals.values()))


@pytest.mark.parametrize(
    ("budget", "objective", "figure", "unit"),
    [
        ("max_seconds", "min-energy", "seconds", 1e-6),
        ("max_energy_pj", "min-comp", "energy_pj", 1e6),
    ],
)
def test_an_impossible_budget_gives_the_best_reachable_value_which_then_works(
    tmp_path, budget, objective, figure, unit
):
    with pytest.raises(cnnc.MappingError, match="best reachable") as refusal:
        compile_tinynet(tmp_path, objective=objective, **{budget: 1e-3 * unit})
    best = float(re.search(r"is ([\d.]+)u", str(refusal.value))[1]) * unit

    assert (
        getattr(
            compile_tinynet(tmp_path, objective=objective, **{budget: best}).predicted.total, figure
        )
        <= best
    )
    with pytest.raises(cnnc.MappingError):
        compile_tinynet(tmp_path, objective=objective, **{budget: 0.999 * best})


def test_pools_and_adds_are_fused_and_tensors_stay_in_sram(tmp_path):
    mapping = mapping_of(compile_tinynet(tmp_path))

    assert list(mapping["conv1"].numerics) == ["conv1", "pool1"]
    assert list(mapping["conv3"].numerics) == ["conv3", "residual"]
    assert any(layer.homes["ofmap"] == "local" for layer in mapping.values())


def test_forwarding_reads_every_word_from_dram_once(tmp_path):
    pin = {
        "name": "conv",
        "slices": {"out_channels": 3, "rows": 4},
        "forward": ["ifmap", "filters"],
        "layout": "plain",
    }
    pin["tile"] = {"out_channels": 8, "in_channels": 16}
    model = one_conv((1, 16, 16, 16), 24, kernel=(1, 1)).model()

    bundle = cnnc.compile(
        model, "mesh4x4", tmp_path, overrides={"noc.peer_access": True}, mapping={"layers": [pin]}
    )

    assert (
        cnnc.simulate(bundle).total.dram_words == 16 * 256 + 24 * 16 + 4 * 24 + 24 * 256
    )  # biases are not forwarded


def test_dram_space_is_reused_once_a_tensor_is_dead(tmp_path):
    net, y = Net(x=(1, 4, 8, 8)), "x"
    for _ in range(6):
        y = net.conv(y, 4, 4, (1, 1))

    manifest = read_manifest(cnnc.compile(net.model(), "mesh2x2", tmp_path, strategy="paper").path)

    assert manifest.dram_words - manifest.image_words == 2 * 256


@pytest.mark.parametrize(
    ("network", "conv_only", "alone", "with_peers"),
    [
        ("alexnet", True, 1.15, 1.6),
        ("vgg16", True, 1.15, 1.6),
        ("resnet50", False, 1.4, 2),
        ("mobilenetv2", False, 1.4, 2),
    ],
)
def test_best_beats_the_paper_and_predictions_track_the_simulator(
    tmp_path, network, conv_only, alone, with_peers
):
    totals = []
    for strategy, peers in (("paper", False), ("best", False), ("best", True)):
        options = {
            "strategy": strategy,
            "conv_only": conv_only,
            "overrides": {"noc.peer_access": peers},
        }
        bundle = cnnc.compile(MODELS / f"{network}.onnx", "mesh5x5", tmp_path, **options)
        predicted, measured = bundle.predicted, cnnc.simulate(bundle)
        assert predicted.total.cycles == pytest.approx(measured.total.cycles, rel=0.05)
        assert predicted.total.energy_pj == pytest.approx(measured.total.energy_pj, rel=0.03)
        for entry, layer in zip(mapping_of(bundle).values(), measured.layers, strict=True):
            assert (entry.predicted.macs, entry.predicted.dram_words) == (
                layer.macs,
                layer.dram_words,
            )
            assert entry.bound.cycles <= layer.cycles
            assert (
                peers
                or not layer.macs
                or entry.predicted.cycles == pytest.approx(layer.cycles, rel=0.15)
            )
        totals.append(measured.total)

    paper, best, sharing = totals
    assert paper.cycles / best.cycles >= alone
    assert paper.cycles / sharing.cycles >= with_peers
    assert max(best.energy_pj, sharing.energy_pj) < paper.energy_pj
