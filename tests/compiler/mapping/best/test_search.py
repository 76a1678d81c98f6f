import re
from itertools import combinations, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cnnc
from backends.mapping_file import read_mapping
from compiler.ir.plans import even_cuts
from grammars.bundle.folder import read_manifest
from tests.support.models import MODELS, Net, one_conv


def mapping_of(bundle):
    return {
        layer.name: layer for layer in read_mapping(bundle.path, read_manifest(bundle.path)).layers
    }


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


def test_pools_and_adds_are_fused(tmp_path):
    mapping = mapping_of(compile_tinynet(tmp_path))

    assert list(mapping["conv1"].numerics) == ["conv1", "pool1"]
    assert list(mapping["conv3"].numerics) == ["conv3", "residual"]


@pytest.mark.parametrize("peers", [False, True])
def test_a_tensor_that_two_steps_read_stays_in_sram(tmp_path, peers):
    net = Net(x=(1, 8, 32, 32))
    wide = net.conv("x", 8, 64, (1, 1), name="wide")
    net.add("Add", *(net.conv(wide, 64, 8, (1, 1)) for _ in range(2)))

    bundle = cnnc.compile(net.model(), "mesh4x4", tmp_path, overrides={"noc.peer_access": peers})

    assert mapping_of(bundle)["wide"].homes["ofmap"] != "dram"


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


def test_best_keeps_up_with_the_paper_where_slow_cores_hold_up_the_dram_port(tmp_path):
    """The port must wait for each core to take its packet, so it is no use to load more."""
    slow = {"core.p_ox": 4, "core.clock_mhz": 200, "noc.clock_mhz": 2000, "noc.flit_bits": 128}
    slow |= {"noc.dmani_buffer_words": 4, "noc.buffer_flits": 1, "dram.bits_per_cycle": 128}
    slow |= {"noc.packet_flits": 8, "noc.reads_in_flight": 4}
    model = one_conv((1, 64, 56, 56), 64, pads=[1] * 4).model()

    paper, best = (
        cnnc.simulate(cnnc.compile(model, "mesh4x6", tmp_path, strategy=name, overrides=slow))
        for name in ("paper", "best")
    )

    assert best.total.cycles < 1.05 * paper.total.cycles


def test_a_step_takes_a_small_batch_part_so_that_a_pinned_one_can_prefetch(tmp_path):
    net = Net(x=(4, 8, 8, 8))
    net.conv(net.conv("x", 8, 8, name="first"), 8, 8, name="second")
    pin = {"name": "second", "batch_part": 1, "prefetch": True}

    mapping = mapping_of(cnnc.compile(net.model(), "mesh3x3", tmp_path, mapping={"layers": [pin]}))

    assert (mapping["first"].batch_part, mapping["second"].prefetch) == (1, True)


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
