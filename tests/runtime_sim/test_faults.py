import pytest

from grammars.errors import SimulationError
from runtime_sim.step import run_step
from tests.support.programs import contents_of, run_programs

LOAD = "dma_load sram=100, dram=0, words=4, runs=2, sram_stride=10\n"
NEST = """\
for c in 0 .. 3 {{
  prefetch sram={line} + c, words=2
  for k in 0 .. 2 {{
    mac sram={weights} + k, tap={tap} + k, lanes=1
  }}
}}
"""
PEERS = {"target": "mesh3x2", "overrides": {"noc.peer_access": True}}
FILL, GET = "fill sram=0, words=4\n", "dma_get core=0, sram=0, remote=0, words=4\n"


@pytest.mark.parametrize("arithmetic", [False, True])
@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (
            LOAD + "prefetch sram=108, words=3",
            2,
            "reads SRAM address 110 before waiting for the transfer of line 1",
        ),
        (LOAD + "fill sram=500, words=60000\nacc_load sram=100, lanes=1", 3, "before waiting"),
        (LOAD + "dma_store sram=100, dram=0, words=1", 2, "before waiting"),
        (
            LOAD + LOAD.replace("100", "200") + "wait pending=1\nprefetch sram=200, words=1",
            4,
            "line 2",
        ),
        (LOAD + NEST.format(line=97, weights=0, tap=0), 3, "address 100 before waiting"),
        (LOAD + NEST.format(line=0, weights=109, tap=0), 5, "address 110 before waiting"),
        (LOAD + LOAD, 2, "overwrites SRAM address 100"),
        (
            "dma_store sram=0, dram=0, words=4\nacc_store sram=3, lanes=1",
            2,
            "overwrites SRAM address 3",
        ),
        ("prefetch sram=65535, words=2", 1, "SRAM address 65536 is out of range"),
        ("dma_load sram=-1, dram=0, words=1", 1, "SRAM address -1 is out of range"),
        ("dma_store sram=0, dram=19999, words=2", 1, "DRAM address 20000 is out of range"),
        (NEST.format(line=0, weights=0, tap=1), 4, "tap 2 reads outside the 2 prefetched words"),
        ("acc_set rows=9, lanes=1", 1, "operand is out of range: acc_set rows=9"),
        ("dma_load sram=0, dram=0, words=-1", 1, "operand is out of range"),
        ("let a = 1 / 0", 1, "division by 0"),
        ("let a = 65536 * 65536", 1, "does not fit in 32 bits"),
        ("for i in 0 .. 2 step 0 {\n}", 1, "step must be positive"),
        ("signal core=0", 1, "noc.peer_access is false"),
        (GET, 1, "noc.peer_access is false"),
    ],
)
def test_a_fault_stops_the_run_and_names_the_core_and_the_line(text, line, cause, arithmetic):
    contents = contents_of([text])

    with pytest.raises(SimulationError, match=rf"p0.asip:{line}: core 0 at \(2, 0\).*{cause}"):
        run_programs(text) if arithmetic else run_step(contents, contents.manifest.steps[0])


@pytest.mark.parametrize(
    "body",
    [
        "",
        "acc_set lanes=1\n",
        "wait\n",
        "dma_store sram=0, dram=0, words=0\n",
        "dma_store sram=0, dram=0, words=999\n",
    ],
)
def test_a_runaway_loop_is_stopped_with_a_message(body):
    with pytest.raises(SimulationError, match=r"(?s)still running.*--max-cycles"):
        run_programs(f"for i in 0 .. 2000000000 {{\nfor j in 0 .. 2000000000 {{\n{body}}}\n}}")


def test_the_gaps_between_a_transfers_runs_are_free_to_use():
    _, memory = run_programs(LOAD + "fill sram=104, words=6, value=7\nwait", dram=[1, 2, 3, 4])

    assert memory.sram[0, 100:114].tolist() == [1, 2, 3, 4, *[7] * 6, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("programs", "cause"),
    [
        (["wait_signal core=1", "\nwait_signal core=0"], r"p0.asip:1: core 0 .*deadlock: 2 core"),
        ([FILL, GET], "p1.asip:1: core 1 .*races with core 0"),
        (["signal core=1\n" + FILL, "wait_signal core=0\n" + GET], "races"),
        (
            [
                FILL + "signal core=1\nfill sram=99, words=9999\n" + FILL,
                "wait_signal core=0\n" + GET,
            ],
            "races",
        ),
        (
            ["prefetch sram=0, words=4", "dma_put core=0, sram=0, remote=0, words=4"],
            "races with core 0",
        ),
        (["", *["dma_put core=0, sram=0, remote=0, words=4"] * 2], "races with core 1"),
        (["signal core=4"], "there is no core 4"),
        (["for i in 0 .. 17 {\nsignal core=1\n}"], "more than 16 of its signals"),
    ],
)
def test_faults_between_cores_are_found_whatever_the_timing(programs, cause):
    with pytest.raises(SimulationError, match=cause):
        run_programs(*programs, **PEERS)


def test_signals_both_ways_let_a_buffer_be_shared_and_reused():
    owner = """
        for i in 1 .. 4 {
          fill sram=0, words=4, value=i
          signal core=1
          wait_signal core=1
        }
    """
    reader = """
        for i in 0 .. 3 {
          wait_signal core=0
          dma_get core=0, sram=i, remote=0, words=1
          signal core=0
        }
    """

    assert run_programs(owner, reader, **PEERS)[1].sram[1, :3].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "text", ["acc_shift sram=2000000000, lanes=0", "fill sram=-5, words=0, runs=2000000000"]
)
def test_an_instruction_on_no_words_touches_none(text):
    assert not run_programs(text)[1].sram.any()


def test_a_peer_may_write_between_the_lines_that_a_core_reads():
    owner = NEST.format(line="999 * c", weights=1, tap=0)

    run, _ = run_programs(owner, "dma_put core=0, sram=0, remote=500, words=4", **PEERS)

    assert run.layer.macs == 6
