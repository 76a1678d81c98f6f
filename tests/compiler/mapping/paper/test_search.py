"""The paper's method against brute force over its equations, written out here afresh."""

from itertools import product
from math import ceil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cnnc
from backends.mapping_file import read_mapping
from compiler.ir.plans import Tile
from compiler.mapping.goal import Objective
from compiler.mapping.paper import equations as cost
from compiler.mapping.paper import search as paper
from compiler.mapping.paper.tilings import choose_tilings, tilings
from compiler.mapping.pins import FREE
from grammars.bundle.folder import read_manifest
from grammars.target.file import load_target
from tests.support.models import MODELS, conv_work
from tests.support.strategies import convolutions

P_OX, P_OF, BW_SRAM, BW_DRAM = 4, 2, 8, 8


@st.composite
def layers(draw):
    kernel, stride = draw(st.sampled_from([(1, 1), (3, 1), (3, 2), (5, 4)]))
    size = (draw(st.integers(1, 13)) - 1) * stride + kernel
    shape, outputs = (1, draw(st.integers(2, 9)), size, size), draw(st.integers(1, 11))
    return conv_work(shape, outputs, kernel=(kernel, kernel), strides=[stride] * 2)


def small_target(name, sram_words):
    return load_target(name, {"core.p_ox": P_OX, "core.p_of": P_OF, "core.sram_words": sram_words})


def equations(layer, n_of, n_ox, t_of, t_if, t_ox):
    """C_total, N_dram, N_sram_alloc and C_tot_wo_dram."""
    k, s, n_if, n_oy = (
        layer.geometry.rows.kernel,
        layer.geometry.rows.stride,
        layer.geometry.in_channels,
        layer.geometry.rows.out,
    )
    s_of, s_if, s_ox = ceil(n_of / t_of), ceil(n_if / t_if), ceil(n_ox / t_ox)
    n_ix = sum((min(t_ox, n_ox - x) - 1) * s + k for x in range(0, n_ox, t_ox))
    initial = n_of * k * k * n_if + n_of + s_of * n_ix * k * n_if + (s_if - 1) * n_ox * n_of
    parallel = s_if * n_ox * n_oy * n_of + s_of * n_ix * (layer.geometry.rows.size - k) * n_if
    parallel += (s_if - 1) * n_ox * (n_oy - 1) * n_of
    block = (ceil((s + 1) / 2) - 1 + k) * t_if * k + 2 * P_OX * P_OF / BW_SRAM
    compute = block * ceil(t_ox / P_OX) * ceil(t_of / P_OF) * n_oy * s_ox * s_if * s_of
    sram = t_of + t_of * k * k * t_if + t_if * (k + s) * ((t_ox - 1) * s + k) + 3 * t_ox * t_of
    return initial / BW_DRAM + max(compute, parallel / BW_DRAM), initial + parallel, sram, compute


def best_tile(layer, size, objective, target):
    shortlist = tilings(layer, [size], FREE, objective, target)[size]
    return choose_tilings([shortlist], target.core.sram_words)[0]


@settings(max_examples=60)
@given(layers(), st.integers(80, 600), st.sampled_from([Objective.MIN_COMP, Objective.MIN_DRAM]))
def test_the_tiling_milp_matches_brute_force_over_every_tile(layer, sram_words, objective):
    size, which = (
        (layer.geometry.out_channels, layer.geometry.columns.out),
        int(objective == Objective.MIN_DRAM),
    )
    every = product(*(range(1, n + 1) for n in (size[0], layer.geometry.in_channels, size[1])))
    costs = [equations(layer, *size, *tile) for tile in every]

    tile = best_tile(layer, size, objective, small_target("mesh3x1", sram_words))

    chosen = equations(layer, *size, tile.out_channels, tile.in_channels, tile.out_width)
    assert chosen[2] <= sram_words
    assert chosen[which] == min(each[which] for each in costs if each[2] <= sram_words)


@settings(max_examples=30)
@given(layers(), st.integers(80, 600), st.sampled_from([Objective.MIN_COMP, Objective.MIN_DRAM]))
def test_slices_that_are_priced_together_get_the_tilings_that_each_gets_alone(
    layer, sram_words, objective
):
    target, sizes = small_target("mesh3x3", sram_words), list(product(range(1, 20), (1, 6)))

    together = tilings(layer, sizes, FREE, objective, target)

    for size in sizes:
        assert together[size] == tilings(layer, [size], FREE, objective, target)[size]


def many_core_cost(layer, depth, width, tile, cores, target):
    slices = list(
        product(
            range(0, layer.geometry.out_channels, depth),
            range(0, layer.geometry.columns.out, width),
        )
    )
    busiest = flits = 0
    for core in range(cores):
        stitched = {}
        for channel, x in slices[core * len(slices) // cores : (core + 1) * len(slices) // cores]:
            stitched[channel] = stitched.get(channel, 0) + min(
                width, layer.geometry.columns.out - x
            )
        boxes = [
            (min(depth, layer.geometry.out_channels - channel), wide)
            for channel, wide in stitched.items()
        ]
        sizes = (tile.out_channels, tile.in_channels, tile.out_width)
        busiest = max(busiest, sum(equations(layer, *box, *sizes)[3] for box in boxes))
        flits += sum(cost.flits(layer, *box, tile, target) for box in boxes)
    return busiest + flits


@settings(max_examples=30)
@given(layers(), st.integers(100, 600))
def test_the_slicing_milp_matches_brute_force_over_every_slice_and_wave(layer, sram_words):
    target = small_target("mesh3x3", sram_words)
    depths = range(P_OF, layer.geometry.out_channels + 1, P_OF) or [layer.geometry.out_channels]
    widths = range(P_OX, layer.geometry.columns.out + 1, P_OX) or [layer.geometry.columns.out]
    tiles = {
        size: best_tile(layer, size, Objective.MIN_COMP, target) for size in product(depths, widths)
    }
    plans = [
        plan
        for size in paper.slice_sizes(layer, FREE, target)
        for plan in paper.wave_plans(layer, size, tiles[size], FREE, target)
    ]

    (plan,) = paper.choose_plans([(layer, plans)], target)

    chosen = many_core_cost(
        layer, plan.slice_channels, plan.slice_width, plan.tile, plan.cores, target
    )
    assert chosen == min(
        many_core_cost(layer, *size, tile, k, target)
        for size, tile in tiles.items()
        for k in (1, 2, 4, 7)
    )


@settings(max_examples=30)
@given(
    convolutions(),
    st.sampled_from([300, 65536]),
    st.sampled_from([5, 40]),
    st.sampled_from([16, 32]),
)
def test_the_costs_flit_count_is_the_simulators(
    tmp_path_factory, net, sram_words, packet_flits, psum_bits
):
    overrides = {
        "core.sram_words": sram_words,
        "noc.packet_flits": packet_flits,
        "core.psum_bits": psum_bits,
    }
    bundle = cnnc.compile(
        net.model(), "mesh3x3", tmp_path_factory.mktemp("b"), strategy="paper", overrides=overrides
    )

    (layer,) = cnnc.simulate(bundle).layers
    (entry,) = read_mapping(bundle.path, read_manifest(bundle.path)).layers

    injected = sum(
        port.flits
        for port in layer.monitors.ports
        if port.port == "local" and port.router != (0, 0)
    )
    assert entry.paper_cost.flits == injected - 2 * layer.active_cores  # less the final reports


def test_vgg_1_2_computes_for_the_cycles_counted_by_hand():
    layer = conv_work((1, 64, 224, 224), 64, pads=[1] * 4)

    assert cost.compute_cycles(
        layer, 64, 224, Tile(64, 64, 1, 32), load_target("mesh3x1")
    ) == 224 * 14 * 8 * (576 + 8)


@pytest.mark.parametrize(("network", "cycles"), [("vgg16", 135.4e6), ("alexnet", 6.83e6)])
def test_one_core_takes_the_time_of_an_independent_evaluation_of_the_equations(
    tmp_path, network, cycles
):
    options = {"strategy": "paper", "conv_only": True, "overrides": {"noc.packet_flits": 10000}}

    bundle = cnnc.compile(MODELS / f"{network}.onnx", "mesh3x1", tmp_path, **options)

    assert cnnc.simulate(bundle).total.cycles == pytest.approx(cycles, rel=0.01)
