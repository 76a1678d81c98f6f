import pytest

from tests.support.programs import run_programs

TINY = """
dma_load sram=0, dram=0, words=8
wait
acc_set rows=2, lanes=4
prefetch sram=0, words=4
mac sram=4, row_stride=1, rows=2, lanes=4
acc_store sram=8, rows=2, lanes=4, row_stride=4
dma_store sram=8, dram=100, words=8
"""


def latency(routers, flits):
    return 1 + 5 * routers + flits - 1


def cycles_of(*texts, **options):
    return run_programs(*texts, **options)[0].layer.cycles


def test_a_tiny_run_computes_an_outer_product():
    _, memory = run_programs(TINY, dram=[1, 2, 3, 4, 10, -1])

    assert memory.dram[100:108].tolist() == [10, 20, 30, 40, -1, -2, -3, -4]


def test_a_tiny_run_takes_the_cycles_counted_by_hand():
    configured = latency(routers=3, flits=3)  # 18 NoC cycles
    loaded = configured + latency(2, 2) + latency(2, 4)  # the request, then the data
    computed = loaded + 2 * 3  # acc_set, mac and acc_store
    reported = computed + 4 + 4 + latency(3, 2)  # behind the store's four flits and its set-up

    assert cycles_of(TINY) == (reported + 1) // 2 == 38


def test_a_tiny_run_takes_the_energy_counted_by_hand():
    energy = run_programs(TINY)[0].layer.energy
    packets = [(3, 3), (2, 2), (2, 4), (2, 4), (3, 2)]  # routers and flits: config to report
    per_packet, per_flit = 0.06 + 0.22 + 64 * 0.16, 64 * (0.03 + 0.09)

    assert energy.idle == pytest.approx(38 * 148.42)
    assert energy.mac == pytest.approx(8 * 6.42)
    assert energy.sram == pytest.approx(16 * ((4 + 2 + 8) * 0.89 + (8 + 8) * 0.46))
    assert energy.dram == pytest.approx(16 * 16 * 21)
    assert energy.noc == pytest.approx(
        sum(r * (per_packet + f * per_flit) for r, f in packets) + 3 * 76 * 0.43
    )


def test_monitors_split_a_cores_time_and_count_each_ports_packets():
    monitors = run_programs(TINY)[0].layer.monitors
    (core,) = monitors.cores

    assert (core.macs, core.computing, core.waiting, core.idle) == (8, 3, 13, 22)
    assert (monitors.dram_loads, monitors.dram_stores) == (8, 8)
    assert {(port.router, port.port): port.packets for port in monitors.ports}[(1, 0), "east"] == 3


def test_a_long_read_makes_a_round_trip_for_each_packet():
    one, eleven = (cycles_of(f"dma_load sram=0, dram=0, words={152 * n}\nwait") for n in (1, 11))

    assert 2 * (eleven - one) == 10 * (latency(2, 2) + latency(2, 40))


def test_chained_loads_share_packets():
    half = "dma_load sram={0}, dram={0}, words=76, chain={1}\n"

    run, memory = run_programs(half.format(0, 1) + half.format(76, 0) + "wait", dram=range(152))

    assert run.layer.cycles == cycles_of("dma_load sram=0, dram=0, words=152\nwait")
    assert memory.sram[0, :152].tolist() == list(range(152))


def test_compute_overlaps_a_transfer_until_the_wait():
    load, compute = "dma_load sram=0, dram=0, words=1520\n", "fill sram=2000, words=6400\n"

    assert cycles_of(load + compute + "wait") == cycles_of(load + "wait")
    assert cycles_of(load + "wait\n" + compute) == cycles_of(load + "wait") + 200


def test_a_slower_core_clock_changes_only_the_unit_of_a_transfers_time():
    text = "dma_load sram=0, dram=0, words=15200\nwait"

    assert cycles_of(text, overrides={"core.clock_mhz": 400}) == pytest.approx(
        0.8 * cycles_of(text), abs=3
    )


@pytest.mark.parametrize("narrow", [{"dram.bits_per_cycle": 16}, {"noc.dmani_buffer_words": 2}])
def test_a_narrow_bus_or_dmani_buffer_slows_a_transfer_to_its_own_rate(narrow):
    overrides = {"noc.packet_flits": 10000, **narrow}

    assert cycles_of("dma_store sram=0, dram=0, words=16000", overrides=overrides) == pytest.approx(
        8000, rel=0.01
    )


def test_reads_and_writes_share_one_bus():
    read = "dma_load sram=0, dram=0, words=15200\nwait"
    write = "dma_store sram=0, dram=0, words=15200"

    assert cycles_of(*[read] * 4, *[write] * 3, target="mesh3x3") >= 7 * 15200 / 8


def test_a_write_goes_before_the_reads_that_are_waiting():
    read = "dma_load sram=0, dram=0, words=15200\nwait"
    write = "dma_store sram=0, dram=0, words=15200\nwait"
    writer, *readers = run_programs(write, *[read] * 6, target="mesh3x3")[0].layer.monitors.cores

    assert writer.waiting < 0.5 * min(reader.waiting for reader in readers)


def test_the_accumulator_and_the_store_saturate_and_are_counted():
    run, memory = run_programs(
        "fill sram=0, words=2, value=32767\nacc_set lanes=1\nprefetch sram=0, words=1\n"
        "for i in 0 .. 3 {\nmac sram=1, lanes=1\n}\n"
        "acc_store sram=2, lanes=1, wide=1\nacc_store sram=4, lanes=1, shift=8\n"
        "acc_store sram=5, lanes=1, shift=8, high=6"
    )

    assert memory.sram[0, 2:6].tolist() == [-1, 32767, 32767, 6]
    assert run.saturations == 2


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("7 - 2 - 1", 4),
        ("2 + 3 * 4", 14),
        ("-7 / 2", -4),
        ("-7 % 3", 2),
        ("min(3, max(1, 2))", 2),
        ("(2 < 3) + (3 <= 3) + (2 > 3) + (3 >= 4) + (1 == 1) + (1 != 1)", 3),
    ],
)
def test_expressions_round_down_and_bind_as_in_python(expression, value):
    assert run_programs(f"fill sram=0, words=1, value={expression}")[1].sram[0, 0] == value


def test_loops_step_and_branches_choose():
    text = """
        for i in 1 .. 8 step 3 {
          if i == 4 {
            fill sram=i, words=1, value=9
          } else {
            fill sram=i, words=1, value=i
          }
        }
    """

    assert run_programs(text)[1].sram[0, :9].tolist() == [0, 1, 0, 0, 9, 0, 0, 7, 0]


def test_a_core_reads_and_writes_a_peers_sram_over_the_noc_and_pays_for_it():
    owner = "fill sram=0, words=4, value=5\nsignal core=1"
    peer = """
        wait_signal core=0
        dma_get core=0, sram=8, remote=0, words=4
        wait
        dma_put core=2, sram=8, remote=64, words=4
    """

    run, memory = run_programs(owner, peer, target="mesh3x2", overrides={"noc.peer_access": True})

    assert memory.sram[2, 64:68].tolist() == [5] * 4
    assert [(core.sram_loads, core.sram_stores) for core in run.layer.monitors.cores] == [
        (4, 4),
        (4, 4),
        (0, 4),
    ]
    assert (run.layer.active_cores, run.layer.dram_words) == (3, 0)
