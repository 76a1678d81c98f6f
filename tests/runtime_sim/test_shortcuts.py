"""Every trick that makes the simulator fast gives exactly what the long way gives."""

import numpy as np
import pytest

import cnnc
from grammars.bundle.folder import read_bundle
from runtime_sim import timing
from runtime_sim.inference import read_image
from runtime_sim.power_on import Memory
from runtime_sim.step import run_step
from runtime_sim.twins import Twins
from tests.support.models import MODELS, Net
from tests.support.programs import DRAM_WORDS, contents_of


def random_memory(contents):
    rng, target = np.random.default_rng(0), contents.manifest.target
    dram = rng.integers(-9000, 9000, contents.manifest.dram_words, np.int16)
    dram[: contents.manifest.image_words] = read_image(contents)
    return Memory(
        dram, rng.integers(-9000, 9000, (target.mesh.cores, target.core.sram_words), np.int16)
    )


@pytest.mark.parametrize(
    "options", [{"strategy": "paper"}, {"overrides": {"noc.peer_access": True}}]
)
def test_summed_nests_and_timing_alone_match_running_every_line_on_real_words(tmp_path, options):
    contents = read_bundle(
        cnnc.compile(MODELS / "tinynet.onnx", "mesh3x3", tmp_path, **options).path
    )
    summed, stepped = random_memory(contents), random_memory(contents)

    for step in contents.manifest.mesh_steps:
        slow = run_step(contents, step, stepped, sum_nests=False)
        fast = run_step(contents, step, summed)

        assert slow.layer == fast.layer == run_step(contents, step).layer
        assert slow.saturations == fast.saturations
    assert np.array_equal(summed.dram, stepped.dram)


def test_identical_layers_run_once_and_give_what_each_would_give(tmp_path):
    net, x = Net(x=(1, 8, 9, 9)), "x"
    for _ in range(3):
        x = net.conv(x, 8, 8, pads=[1] * 4)
    contents = read_bundle(cnnc.compile(net.model(), "mesh3x2", tmp_path, strategy="paper").path)
    steps = contents.manifest.mesh_steps

    assert Twins(contents).groups(steps) == [steps]
    assert timing.simulate(contents, steps).layers == tuple(
        run_step(contents, step).layer for step in steps
    )


@pytest.mark.parametrize("use", ["words=n", "words=4, runs=n / 4", "words=4, before=n"])
def test_steps_whose_parameters_change_the_timing_are_not_twins(use):
    contents = contents_of(
        [f"param n\ndma_load sram=0, dram=n, {use}"], params=[{"n": 4}, {"n": 400}]
    )

    first, second = timing.simulate(contents, contents.manifest.mesh_steps).layers

    assert first.cycles < second.cycles


@pytest.mark.parametrize("bad", [{"at": DRAM_WORDS - 5, "s": 0}, {"at": 0, "s": 99}])
def test_a_twin_whose_own_address_or_shift_is_out_of_range_still_faults(bad):
    text = "param at, s\ndma_load sram=0, dram=at + 2, words=4\nacc_store sram=9, lanes=1, shift=s"
    contents = contents_of([text], params=[{"at": 0, "s": 0}, bad])

    with pytest.raises(cnnc.SimulationError, match=r"step1.*out of range"):
        timing.simulate(contents, contents.manifest.mesh_steps)


def test_steps_that_differ_in_a_starting_value_are_twins():
    contents = contents_of(["param v\nacc_set lanes=1, value=v"], params=[{"v": 1}, {"v": 2}])
    steps = contents.manifest.mesh_steps

    assert Twins(contents).groups(steps) == [steps]


def test_a_twin_whose_root_has_a_negative_shift_still_faults():
    contents = contents_of(["param s\nacc_root lanes=1, shift=s"], params=[{"s": 0}, {"s": -1}])

    with pytest.raises(cnnc.SimulationError, match=r"step1.*out of range"):
        timing.simulate(contents, contents.manifest.mesh_steps)
