"""The timing model against the simulator, which shares no code with it."""

import random
from pathlib import Path

import numpy as np
import pytest

import cnnc
from benchmarks.prediction import LIMIT, measure, random_target
from compiler.prediction.queues import DRAM, Action
from compiler.prediction.timing import duration
from grammars.target.file import load_target
from runtime_sim.step import run_step
from tests.support.files import files_of
from tests.support.models import MODELS
from tests.support.programs import contents_of

SRAM = {"core.sram_words": 8192, "noc.peer_access": True}


def line_of(action, amount, peer, at):
    """Words are sent from below SRAM address 1000, and read to `at` past it."""
    if action == Action.COMPUTE:
        return f"for i in 0 .. {amount} {{\nacc_shift sram=8191, lanes=0\n}}"
    if action == Action.WAIT:
        return f"wait pending={amount}"
    if action in (Action.SIGNAL, Action.WAIT_SIGNAL):
        return f"{action.name.lower()} core={peer}"
    near = f"sram={0 if action == Action.WRITE else 1000 + at}, words={amount}"
    if peer < 0:
        name = "dma_load" if action == Action.READ else "dma_store"
        return f"{name} {near}, dram=0, port={DRAM - peer}"
    return f"dma_get {near}, core={peer}, remote=0"


def both_times(scripts, fields):
    """Predicted and simulated core cycles, for each core's (action, amount, peer) in order."""
    target = load_target("mesh5x5", fields | SRAM)
    texts = []
    for script in scripts:
        lines, at = [], 0
        for action, amount, peer in script:
            lines.append(line_of(action, amount, peer, at))
            at = (
                0 if action == Action.WAIT and not amount else at + amount * (action == Action.READ)
            )
        texts.append("\n".join(lines))
    contents = contents_of(texts, "mesh5x5", fields | SRAM)
    events = np.array([(core, *event) for core, script in enumerate(scripts) for event in script]).T
    noc_cycles = duration(events, len(scripts), 0, target)
    predicted = -(-noc_cycles * target.core.clock_mhz // target.noc.clock_mhz)
    step = contents.manifest.steps[0]
    return predicted, run_step(contents, step, max_cycles=10**9).layer.cycles


def busy_scripts(seed, target):
    """Double-buffered tiles from every port and from peers, with a ring of signals."""
    rng, cores = random.Random(seed), target.mesh.cores
    longest, compute = rng.choice([20, 200, 900]), rng.choice([1, 100, 2000])
    ports = [DRAM - port for port in range(target.dram.ports)]
    sources = rng.choice([ports, [*ports, *range(cores)]])
    scripts = [[] for _ in range(cores)]
    for core, script in enumerate(scripts):
        for _ in range(20):
            script += [
                (Action.READ, rng.randint(1, longest), rng.choice(sources)) for _ in range(4)
            ]
            script += [
                (Action.WRITE, rng.randint(1, longest), rng.choice(ports)),
                (Action.SIGNAL, 0, (core + 1) % cores),
                (Action.COMPUTE, compute, DRAM),
                (Action.WAIT_SIGNAL, 0, (core - 1) % cores),
                (Action.SIGNAL, 0, (core - 1) % cores),
                (Action.WAIT_SIGNAL, 0, (core + 1) % cores),
                (Action.WAIT, 0, DRAM),
            ]
    return scripts


@pytest.mark.parametrize("router", ["paper", "hermes"])
@pytest.mark.parametrize("latency_ns", [0, 80])
def test_one_cores_reads_and_writes_are_predicted_to_the_cycle(router, latency_ns):
    script = [
        (Action.READ, 500, DRAM),
        (Action.WAIT, 0, DRAM),
        (Action.COMPUTE, 77, DRAM),
        (Action.WRITE, 400, DRAM - 1),
    ]
    fields = {"noc.router": router, "dram.latency_ns": latency_ns, "dram.ports": 2}

    predicted, simulated = both_times([script], fields)

    assert predicted == simulated


@pytest.mark.parametrize("seed", range(24))
def test_a_busy_mesh_is_predicted_within_the_limit_on_a_random_target(seed):
    fields = random_target(seed, {"mesh.width": 4, "mesh.height": 3})

    predicted, simulated = both_times(busy_scripts(seed, load_target("mesh5x5", fields)), fields)

    assert predicted == pytest.approx(simulated, rel=LIMIT)


@pytest.mark.parametrize("seed", range(8))
def test_a_network_is_predicted_within_the_limit_on_a_random_target(seed):
    fields = random_target(seed, {"noc.peer_access": seed % 4 > 1})

    assert abs(measure(MODELS / "tinynet.onnx", fields, ("paper", "best")[seed % 2]).error) < LIMIT


@pytest.mark.parametrize("seed", [0, 2])
def test_peer_access_changes_neither_the_papers_programs_nor_their_time(seed, tmp_path):
    def outcome(peers):
        fields = random_target(seed, {"noc.peer_access": peers})
        bundle = cnnc.compile(
            MODELS / "tinynet.onnx",
            output=tmp_path / str(peers),
            strategy="paper",
            overrides=fields,
        )
        files = files_of(bundle)
        del files[Path("manifest.json")]
        return files, cnnc.simulate(bundle).total.cycles

    assert outcome(True) == outcome(False)


def test_a_pace_with_a_fraction_is_predicted_to_the_cycle():
    """One cycle's error can lock the cores of a long step into another rhythm."""
    script = [(Action.READ, words, DRAM) for words in range(4, 400, 12)]
    fields = {"core.clock_mhz": 250, "core.sram_words_per_cycle": 2, "noc.clock_mhz": 400}

    predicted, simulated = both_times([script], fields)

    assert predicted == simulated
