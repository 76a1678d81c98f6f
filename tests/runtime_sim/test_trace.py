import json
from collections import defaultdict
from itertools import pairwise

import pytest

import cnnc
from grammars.bundle.folder import read_bundle
from runtime_sim import timing
from runtime_sim.trace import Trace
from tests.support.models import one_conv


def tracks_of(trace):
    events = trace["traceEvents"]
    names = {event["tid"]: event["args"]["name"] for event in events if event["ph"] == "M"}
    tracks = defaultdict(list)
    for event in sorted(
        (event for event in events if event["ph"] == "X"), key=lambda event: event["ts"]
    ):
        tracks[names[event["tid"]]].append(event)
    return tracks


def microseconds(events, kind):
    return sum(
        e["dur"] * e["args"].get(f"{kind} %", 100 * (e["name"] == kind)) / 100 for e in events
    )


def test_a_trace_of_one_layer_adds_up_to_its_monitors(tinynet, tmp_path):
    (layer,) = cnnc.simulate(tinynet, layers=["conv2"], trace=tmp_path / "trace.json").layers

    tracks = tracks_of(json.loads((tmp_path / "trace.json").read_text()))
    core = layer.monitors.cores[0]
    assert [event["name"] for event in tracks["layers"]] == ["conv2"]
    assert microseconds(tracks["core 0 (1, 0)"], "compute") == pytest.approx(core.computing / 500)
    assert microseconds(tracks["core 0 (1, 0)"], "wait") == pytest.approx(core.waiting / 500)
    assert {event["name"] for event in tracks["core 0 DMA"]} == {"DMA in", "DMA out"}
    assert sum(event["dur"] for event in tracks["DRAM"]) == pytest.approx(
        layer.monitors.dram_busy * layer.cycles / 500, rel=1e-3
    )


def test_a_trace_shows_each_part_of_a_batch_in_its_turn(tmp_path):
    pins = {"layers": [{"name": "conv", "batch_part": 2}]}
    bundle = cnnc.compile(one_conv((5, 3, 8, 8), 4).model(), "mesh2x2", tmp_path, mapping=pins)

    (layer,) = cnnc.simulate(bundle, trace=tmp_path / "trace.json").layers

    runs = tracks_of(json.loads((tmp_path / "trace.json").read_text()))["layers"]
    assert [run["args"]["first_image"] for run in runs] == [0, 2, 4]
    assert runs[-1]["ts"] + runs[-1]["dur"] == pytest.approx(layer.cycles / 500)


def test_a_long_trace_is_merged_to_its_limit_without_overlap_or_loss_of_busy_time(tinynet):
    contents = read_bundle(tinynet)
    steps = contents.manifest.mesh_steps
    trace = Trace(steps, max_events=1200)

    performance = timing.simulate(contents, steps, trace=trace)

    tracks = tracks_of(trace.to_json(contents.manifest.target))
    computing = sum(layer.monitors.cores[0].computing for layer in performance.layers)
    assert trace.merged
    assert sum(map(len, tracks.values())) <= 1200 + len(steps)
    assert all(
        a["ts"] + a["dur"] <= b["ts"] + 1e-6
        for events in tracks.values()
        for a, b in pairwise(events)
    )
    assert microseconds(tracks["core 0 (1, 0)"], "compute") == pytest.approx(
        computing / 500, rel=1e-3
    )
