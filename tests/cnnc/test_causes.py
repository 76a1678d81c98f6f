import json
from dataclasses import astuple, replace
from math import ceil

import onnx
import pytest

import cnnc
from backends.mapping_file import read_mapping
from cnnc.causes import Cause, split_of
from grammars.bundle.folder import read_manifest
from grammars.bundle.results import ComputeCycles, DramWords, Performance
from tests.support.models import MODELS, ROOT, Net, one_conv

PEERS = {"noc.peer_access": True}
FORMAT_1 = ROOT / "tests/data/format1"


def split(bundle, performance):
    manifest = read_manifest(bundle)
    return split_of(performance, manifest, read_mapping(bundle, manifest))


def assert_adds_up(bundle, performance):
    steps = split(bundle, performance).steps
    assert sum(step.floor_cycles for step in steps) == performance.total.floor_cycles
    for step, layer in zip(steps, performance.layers, strict=True):
        assert step.floor_cycles + sum(step.cycles.values()) == layer.cycles
        assert sum(step.traffic) == sum(astuple(layer.dram_words_by)) == layer.dram_words
        assert min(*step.cycles.values(), *step.traffic) >= 0


def two_convs(batch=1):
    net = Net(x=(batch, 8, 16, 16))
    net.conv(net.conv("x", 8, 16, (1, 1), name="first"), 16, 4, (1, 1), name="second")
    return net.model()


@pytest.mark.parametrize("strategy", ["best", "paper"])
def test_the_floor_of_a_convolution_is_its_macs_on_every_unit(tmp_path, strategy):
    model = one_conv((1, 32, 18, 18), 64).model()

    bundle = cnnc.compile(model, "mesh2x2", tmp_path, strategy=strategy)

    macs, units = 64 * 16 * 16 * 32 * 3 * 3, 2 * 16 * 8
    assert bundle.predicted.total.floor_cycles == macs // units
    assert cnnc.simulate(bundle).total.floor_cycles == macs // units


@pytest.mark.parametrize("strategy", ["best", "paper"])
def test_the_floor_of_light_layers_is_their_words_crossing_once(tmp_path, strategy):
    bundle = cnnc.compile(two_convs(), "mesh3x3", tmp_path, strategy=strategy)

    loads, stores = 8 * 16 * 16 + (8 + 1) * 16 + (16 + 1) * 4, 4 * 16 * 16
    # A packet has 38 flits of 4 words. The bus takes a cycle for each, and two for a request.
    noc_cycles = (loads + stores) / 4 + 2 * loads / (38 * 4)
    assert bundle.predicted.total.floor_cycles == ceil(noc_cycles / 2)


def test_a_feature_map_between_two_steps_is_charged_for_its_way_out_and_back(tmp_path):
    bundle = cnnc.compile(two_convs(), "mesh3x3", tmp_path, strategy="paper")

    result = split(bundle.path, cnnc.simulate(bundle))

    first, second = (step.traffic for step in result.steps)
    assert first.feature_maps == second.feature_maps == 16 * 16 * 16
    assert (first.required, second.required) == (8 * 256 + 9 * 16, 17 * 4 + 4 * 256)
    assert result.cycles(Cause.FEATURE_MAPS) == pytest.approx(2 * 4096 / 8, rel=0.15)


def test_each_cause_gets_what_it_adds_to_those_before_it(tmp_path):
    bundle = cnnc.compile(one_conv((1, 32, 18, 18), 64).model(), "mesh2x2", tmp_path)
    floor, once = 18_432, DramWords(weights=64 * 289, inputs=32 * 18 * 18, outputs=64 * 256)
    layer = replace(
        bundle.predicted.layers[0],
        cycles=30_000,
        compute_cycles=ComputeCycles(all_cores=2 * 20_000, busiest_core=23_000),
        dram_words=sum(astuple(once)),
        dram_words_by=once,
    )

    (step,) = split(bundle.path, Performance.of([layer], read_manifest(bundle.path))).steps

    assert {cause: cycles for cause, cycles in step.cycles.items() if cycles} == {
        Cause.IDLE_LANES: 20_000 - floor,
        Cause.IDLE_CORES: 3_000,
        Cause.WAITING: 7_000,
    }


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strategy": "paper", "overrides": {"core.sram_words": 2048}},
        {"overrides": PEERS | {"dram.ports": 2}, "input_shapes": (3, 3, 64, 64)},
    ],
)
def test_the_splits_add_up_and_the_simulator_counts_what_was_predicted(tmp_path, options):
    bundle = cnnc.compile(MODELS / "tinynet.onnx", "mesh3x3", tmp_path, **options)
    predicted, measured = bundle.predicted, cnnc.simulate(bundle)

    for performance in (predicted, measured):
        assert_adds_up(bundle.path, performance)
    for expected, layer in zip(predicted.layers, measured.layers, strict=True):
        assert layer.dram_words_by == expected.dram_words_by
        assert layer.compute_cycles == expected.compute_cycles
    spills = any(layer.dram_words_by.partial_sums for layer in measured.layers)
    assert spills == ("strategy" in options)
    required = sum(step.traffic.required for step in split(bundle.path, measured).steps)
    words = read_manifest(bundle.path).unavoidable
    assert required == words.weights + words.inputs + words.outputs


def test_the_monitors_of_a_step_cover_all_parts_of_the_batch(tmp_path):
    pins = {"layers": [{"name": name, "batch_part": 2} for name in ("first", "second")]}
    bundle = cnnc.compile(two_convs(5), "mesh3x3", tmp_path, overrides=PEERS, mapping=pins)
    manifest = read_manifest(bundle.path)

    assert len(manifest.mesh_steps) == 3 * len(manifest.rows)
    for layer in cnnc.simulate(bundle).layers:
        monitors = layer.monitors
        assert monitors.dram_loads + monitors.dram_stores == layer.dram_words
        assert sum(core.macs for core in monitors.cores) == layer.macs
        assert {c.computing + c.waiting + c.idle for c in monitors.cores} == {layer.cycles}
        assert 0 < monitors.dram_busy <= 1


@pytest.mark.parametrize("name", ["bundle", "fused_with_peers", "host_steps", "paper_forms"])
def test_the_splits_of_a_format_1_bundle_add_up(name):
    assert_adds_up(FORMAT_1 / name, cnnc.simulate(FORMAT_1 / name))


def test_the_json_lists_the_causes_largest_first_but_not_for_one_layer(cli):
    onnx.save(two_convs(), "m.onnx")

    whole = json.loads(cli("m.onnx", "--strategy", "paper", "-o", "b", "--json").out)
    part = json.loads(cli("simulate", "b", "--layer", "first", "--json").out)

    cycles = [cause["cycles"] for cause in whole["above_floor"]]
    assert cycles == sorted(cycles, reverse=True)
    assert cycles == [sum(cause["layers"].values()) for cause in whole["above_floor"]]
    assert sum(cycles) == whole["total"]["cycles"] - whole["total"]["floor_cycles"]
    assert part["above_floor"] is part["total"]["floor_cycles"] is None
