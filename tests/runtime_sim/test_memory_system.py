"""DRAM ports, latency and reads in flight, against cycles counted by hand."""

from collections import Counter

import numpy as np
import pytest

import cnnc
from runtime_sim import timing
from runtime_sim.trace import Trace
from tests.support.programs import contents_of, run_programs

SAME_CLOCK = {"core.clock_mhz": 1000}
TWO_PORTS = {"dram.positions": [[1, 0], [3, 0]]}  # on mesh5x1, core 0 stands between them


def cycles_of(*texts, target="mesh3x1", **fields):
    overrides = SAME_CLOCK | {name.replace("__", "."): value for name, value in fields.items()}
    return run_programs(*texts, target=target, overrides=overrides)[0].layer.cycles


def read(packets, port=0, sram=0):
    return f"dma_load sram={sram}, dram=0, words={152 * packets}, port={port}\n"


@pytest.mark.parametrize(("router", "each"), [("paper", 5), ("hermes", 7)])
@pytest.mark.parametrize("latency", [0, 80, 5000])
def test_a_lone_read_takes_exactly_the_latency_longer(router, each, latency):
    configured, asked, answered, reported = 3 * each + 3, 2 * each + 2, 2 * each + 40, 3 * each + 2

    assert cycles_of(read(1), dram__latency_ns=latency, noc__router=router) == (
        configured + asked + latency + answered + reported
    )


def test_reads_in_flight_hide_the_latency_within_and_across_transfers():
    lone = cycles_of(read(1), dram__latency_ns=80)
    apart = "".join(read(1, sram=152 * n) for n in range(8))

    assert cycles_of(read(8), dram__latency_ns=80) == lone + 7 * (12 + 80 + 50)
    for text in (read(8), apart):
        assert cycles_of(text, dram__latency_ns=80, noc__reads_in_flight=4) == lone + 7 * 44


def test_the_bus_serves_a_write_during_a_reads_latency():
    write = "dma_store sram=0, dram=0, words=1520"
    options = {"target": "mesh4x1", "dram__latency_ns": 1000}

    assert cycles_of(read(1), write, **options) == cycles_of(read(1), "wait", **options)


def test_each_port_has_its_own_memory_and_monitor():
    text = (
        "dma_load sram=0, dram=0, words=2, chain=1\ndma_load sram=2, dram=0, words=1, port=1\n"
        "wait\ndma_store sram=0, dram=5, words=3, port=1"
    )

    run, memory = run_programs(text, target="mesh5x1", overrides=TWO_PORTS, dram=[[1, 2], [3, 4]])

    assert memory.dram[:, 5:8].tolist() == [[0, 0, 0], [1, 2, 3]]
    assert [(p.position, p.loads, p.stores) for p in run.layer.monitors.dram_ports] == [
        ((1, 0), 2, 0),
        ((3, 0), 1, 3),
    ]


def test_two_ports_serve_two_cores_side_by_side():
    options = {"target": "mesh5x1", "dram__positions": [[1, 0], [3, 0]], "noc__reads_in_flight": 4}

    assert cycles_of(read(100), read(100), **options) == pytest.approx(8800, abs=100)
    assert cycles_of(read(100), read(100, port=1), **options) == pytest.approx(4400, abs=100)


def test_a_transfer_whose_answer_overtakes_still_finishes_in_order():
    overrides = {"dram.positions": [[1, 0], [8, 0]], "noc.reads_in_flight": 2}
    text = (
        read(1, port=1)
        + "dma_load sram=200, dram=0, words=1\nwait\ncopy sram=201, source=0, words=1"
    )

    _, memory = run_programs(text, target="mesh9x1", overrides=overrides, dram=[[5], [7]])

    assert memory.sram[0, 200:202].tolist() == [5, 7]


def test_answers_stuck_behind_writes_for_each_others_ports_do_not_deadlock():
    rng = np.random.default_rng(0)
    overrides = {"dram.ports": 2, "noc.buffer_flits": 2, "noc.reads_in_flight": 4}
    both = "dma_load sram=0, dram=0, words={}, port={}\n"
    both += "dma_store sram=999, dram=0, words={}, port={}\nwait\n"
    texts = [
        "".join(both.format(*rng.integers((1, 0, 1, 0), (900, 2, 900, 2))) for _ in range(40))
        for _ in range(13)
    ]

    layer = run_programs(*texts, target="mesh4x4", overrides=overrides)[0].layer

    assert layer.dram_words == sum(
        int(part.split(",")[0]) for part in "".join(texts).split("words=")[1:]
    )


@pytest.mark.parametrize("port", [-1, 1])
def test_a_port_that_the_target_lacks_is_a_fault(port):
    with pytest.raises(cnnc.SimulationError, match=f"no DRAM port {port}: dram.ports is 1"):
        run_programs(read(1, port))


def test_a_trace_has_a_track_for_each_port():
    contents = contents_of([read(1) + read(2, port=1, sram=200)], "mesh5x1", TWO_PORTS)
    steps = contents.manifest.mesh_steps
    trace = Trace(steps)

    timing.simulate(contents, steps, trace=trace)

    events = trace.to_json(contents.manifest.target)["traceEvents"]
    tracks = {event["tid"]: event["args"]["name"] for event in events if event["ph"] == "M"}
    assert Counter((tracks[e["tid"]], e["name"]) for e in events if e["name"][0] == "D") == {
        ("DRAM 0 (1, 0)", "DRAM read"): 1,
        ("DRAM 1 (3, 0)", "DRAM read"): 2,
        ("core 0 DMA", "DMA in"): 2,
    }
