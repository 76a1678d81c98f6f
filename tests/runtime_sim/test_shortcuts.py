"""Every trick that makes the simulator fast gives exactly what the long way gives."""

from contextlib import nullcontext

import numpy as np
import pytest

import cnnc
from grammars.bundle.folder import read_bundle
from grammars.tooling.jit import store
from runtime_sim import timing
from runtime_sim.inference import read_image
from runtime_sim.power_on import Memory, new_history
from runtime_sim.step import prepare, run_step
from runtime_sim.twins import Twins
from tests.support.models import MODELS, Net
from tests.support.programs import DRAM_WORDS, contents_of, run_programs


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


def test_what_was_left_in_a_shared_history_changes_no_step(tmp_path):
    peers = {"noc.peer_access": True}
    bundle = cnnc.compile(MODELS / "tinynet.onnx", "mesh3x3", tmp_path, overrides=peers)
    contents = read_bundle(bundle.path)
    history = new_history(contents.manifest.target)

    for step in contents.manifest.mesh_steps:
        history.fill(1)  # the first core has used every word, and signalled nobody

        assert run_step(contents, step, history=history).layer == run_step(contents, step).layer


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


@pytest.mark.parametrize("seed", range(60))
def test_races_kept_by_stretches_are_those_found_word_by_word(seed):
    rng = np.random.default_rng(seed)

    def region():
        first, words, runs, gap = rng.integers((0, 1, 1, 0), (900, 45, 4, 3)).tolist()
        stride = words + 7 * gap
        addresses = [first + run * stride + word for run in range(runs) for word in range(words)]
        return f"{first}, words={words}, runs={runs}", stride, addresses

    early, late, reads = ([region() for _ in range(count)] for count in (9, 2, 3))
    fills = [f"fill sram={runs}, sram_stride={stride}" for runs, stride, _ in early + late]
    gets = [f"dma_get core=0, sram=0, remote={r}, remote_stride={s}\nwait" for r, s, _ in reads]
    owner = "\n".join([*fills[: len(early)], "signal core=1", *fills[len(early) :]])
    peer = "\n".join(["wait_signal core=0", *gets])
    unordered = {address for *_, addresses in late for address in addresses}
    raced = [address for *_, addresses in reads for address in addresses if address in unordered]

    with (
        pytest.raises(cnnc.SimulationError, match=f"address {raced[0]};")
        if raced
        else nullcontext()
    ):
        run_programs(owner, peer, target="mesh2x2", overrides={"noc.peer_access": True})


@pytest.mark.parametrize("size", [2**9, 2**13 + 2**11, 2**15])  # the middle one nears the limit
@pytest.mark.parametrize(
    ("rows", "lanes", "stride", "at"),
    [(3, 5, 1, 0), (8, 16, 2, 0), (11, 37, 1, 0), (1, 37, 1, 860)],
)
def test_a_nest_on_vector_lanes_saturates_as_one_product_at_a_time_does(
    size, rows, lanes, stride, at
):
    words = np.random.default_rng(lanes).integers(-size, size, 1000)
    text = f"""
        dma_load sram=0, dram=0, words=1000
        wait
        acc_set rows={rows}, lanes={lanes}
        for i in 0 .. 100 {{
          prefetch sram={at} + i, words={lanes * stride + 2}, stride={stride}
          for j in 0 .. 3 {{
            mac sram=600 + i * 3 + j, row_stride=-50, tap=j, rows={rows}, lanes={lanes}
          }}
        }}
        acc_store sram=0, rows={rows}, lanes={lanes}, row_stride={2 * lanes}, wide=1
    """
    sums, saturations = np.zeros((rows, lanes), np.int64), 0
    for i, j in np.ndindex(100, 3):
        weights, inputs = words[600 + i * 3 + j :: -50], words[at + i + j :: stride]
        exact = sums + np.outer(weights[:rows], inputs[:lanes])
        sums = exact.clip(-(2**31), 2**31 - 1)
        saturations += (sums != exact).sum()
    core = {"core.p_ox": 37, "core.p_of": 11, "core.sram_words": 1000}

    run, memory = run_programs(text, overrides=core, dram=words)

    assert memory.sram[0, : 2 * rows * lanes].view("<i4").tolist() == sums.ravel().tolist()
    assert run.saturations == saturations
    assert saturations or size < 2**15


def test_after_preparing_a_run_loads_no_other_machine_code(monkeypatch):
    prepare()
    monkeypatch.setattr(store, "machine_code", None)

    assert run_programs("fill sram=0, words=1, value=3")[1].sram[0, 0] == 3
