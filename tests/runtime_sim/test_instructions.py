"""The instructions beyond convolution, against values and cycles worked out by hand."""

from math import isqrt

import numpy as np
import pytest

import cnnc
from tests.support.programs import run_programs

TOP, BOTTOM = 2**31 - 1, -(2**31)
COSTS = {"core.sram_words_per_cycle": 8, "core.vector_cycles": 3}  # a row of 16 lanes: 2 cycles


def apply(instruction, held, words=(), rows=1):
    """The accumulators and the run after an instruction, with `words` at SRAM address 100."""
    lanes = len(held) // rows
    block = f"sram=0, rows={rows}, lanes={lanes}, row_stride={2 * lanes}, wide=1"
    dram = np.zeros(500, np.int16)
    dram[: 2 * len(held)] = np.array(held, "<i4").view("<i2")
    dram[100 : 100 + len(words)] = words
    run, memory = run_programs(
        f"dma_load sram=0, dram=0, words=500\nwait\nacc_load {block}\n"
        f"{instruction}, lanes={lanes}\nacc_store {block}",
        dram=dram,
    )
    return memory.sram[0, : 2 * len(held)].view("<i4").tolist(), run


@pytest.mark.parametrize(
    ("instruction", "held", "words", "expected", "saturations"),
    [
        ("acc_sub sram=100, shift=1", [10, BOTTOM], [3, 1], [4, BOTTOM], 1),
        ("acc_max sram=100, wide=1", [5, 70000], [0, 1, 0, 1], [65536, 70000], 0),
        ("acc_min sram=100, lane_stride=0", [5, -9], [2], [2, -9], 0),
        ("acc_mul sram=100, shift=1", [3, -3, 99999], [5, 5, 2], [8, -7, 32767], 0),
        ("acc_mul sram=100, shift=-2", [3, 32767], [5, 32767], [60, TOP], 1),
        ("acc_mac sram=100, by=-3", [100000, TOP], [7, -1], [99979, TOP], 1),
        ("acc_slope sram=100, shift=2", [99999, -6, -99999], [1], [99999, -1, -8192], 0),
        ("acc_quotient sram=100", [7, -7, 7, -7, 7], [2, 2, -2, -2, 0], [4, -3, -3, 4, 7], 0),
        ("acc_quotient sram=100, shift=30, wide=1", [3, TOP], [0, 1, 1, 0], [49152, TOP], 1),
        (
            "prefetch sram=100, words=3\nline_square tap=1, shift=1",
            [1, TOP],
            [9, -3, 2],
            [6, TOP],
            1,
        ),
        ("acc_root shift=2", [-4, 0, 2, 4], [], [0, 0, 2, 4], 0),
    ],
)
def test_values_match_those_worked_out_by_hand(instruction, held, words, expected, saturations):
    values, run = apply(instruction, held, words)

    assert (values, run.saturations) == (expected, saturations)


def test_each_row_has_its_own_slope():
    values, _ = apply("acc_slope sram=100, rows=2, row_stride=2", [-1, -2, -1, -2], [3, 0, 5], 2)

    assert values == [-3, -6, -5, -10]


@pytest.mark.parametrize("shift", [0, 29, 30])
def test_a_root_is_exact_beside_the_largest_squares(shift):
    held = [TOP, TOP - 1, 46340**2, 46340**2 - 1, 2**30, 2**30 - 1]

    assert apply(f"acc_root shift={shift}", held)[0] == [isqrt(a << shift) for a in held]


def test_a_table_is_read_at_its_points_and_interpolated_between_them():
    table = 10 * np.arange(-192, 193)  # ten times the number of the point
    expected = {0: 0, 31: 310, 32: 320, 33: 325, -33: -325, 64: 480, 65: 483, -65: -482}
    expected |= {16384: 1760, 32767: 1920, -32768: -1920, 99999: 1920}

    assert apply("acc_table sram=100", list(expected), table)[0] == list(expected.values())


@pytest.mark.parametrize(
    ("instruction", "cycles", "loads", "vector_ops"),
    [
        ("acc_sub sram=0, rows=2, wide=1", 8, 20, 10),
        ("acc_max sram=0, rows=2", 4, 10, 10),
        ("acc_min sram=0, rows=2, lane_stride=0", 4, 2, 10),
        ("acc_mul sram=0, rows=2", 4 + 3, 10, 10),
        ("acc_mac sram=0, rows=2, by=1", 4 + 3, 10, 10),
        ("acc_slope sram=0, rows=2", 3, 2, 10),
        ("acc_table sram=0, rows=2", 8 + 3, 20, 10),
        ("acc_quotient sram=0, rows=2, wide=1", 8 + 2 * 3, 20, 10),
        ("prefetch sram=0, words=5\nline_square tap=0", 3, 5, 5),
        ("acc_root shift=0", 3, 0, 5),
    ],
)
def test_costs_match_those_counted_by_hand(instruction, cycles, loads, vector_ops):
    run, _ = run_programs(f"{instruction}, lanes=5", overrides=COSTS)
    (core,) = run.layer.monitors.cores

    assert (core.computing, core.sram_loads) == (cycles, loads)
    assert run.layer.energy.mac == pytest.approx(6.42 * vector_ops)


@pytest.mark.parametrize(
    "instruction",
    ["acc_mac sram=0, by=32768", "acc_root shift=-1", "acc_quotient sram=0, shift=31"],
)
def test_an_operand_past_its_range_faults(instruction):
    with pytest.raises(cnnc.SimulationError, match="operand is out of range"):
        run_programs(f"{instruction}, lanes=1")


def test_the_whole_table_must_have_arrived():
    with pytest.raises(cnnc.SimulationError, match="address 384 before waiting"):
        run_programs("dma_load sram=384, dram=0, words=1\nacc_table sram=0, lanes=1")


def test_each_dram_instruction_counts_its_words_with_their_padding():
    run, _ = run_programs(
        "for i in 0 .. 2 {\ndma_load sram=9 * i, dram=0, words=3 * i, before=1, after=2\n}\n"
        "dma_store sram=50, dram=9, words=4, runs=2"
    )

    assert [words for words in run.dram_extents["words"] if words] == [3 + 6, 8]
