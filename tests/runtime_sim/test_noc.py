import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from grammars.errors import InputError
from grammars.target.file import load_target
from runtime_sim.kernel.calendar import NONE
from runtime_sim.kernel.fabric import LOCAL, PORTS, SINK, WEST
from runtime_sim.kernel.replay import OFFER
from runtime_sim.traffic import deliver, run_traffic
from tests.support.noc_spec import HermesMesh, Mesh

MESH = load_target("mesh5x5")


def offers_of(packets):
    """From (created, source, destination, flits)."""
    ordered = sorted(packets, key=lambda packet: (packet[1], packet[0]))
    return np.array([(*packet, 0) for packet in ordered], OFFER)


def delivery_cycles(packets, target=MESH):
    offers = offers_of(packets)
    deliver(offers, target, 1_000_000)
    return offers["delivered"].tolist()


@settings(max_examples=80)
@given(
    size=st.sampled_from([(3, 1), (1, 3), (2, 2), (3, 2), (3, 3), (4, 3), (5, 5)]),
    depth=st.sampled_from([1, 2, 3, 5, 16]),
    setup=st.sampled_from([0, 1, 4]),
    longest=st.sampled_from([1, 3, 12, 40]),
    period=st.sampled_from([1, 50, 600]),
    hot=st.booleans(),
    router=st.sampled_from(["paper", "hermes"]),
    seed=st.integers(0, 1000),
)
def test_the_kernel_delivers_every_packet_in_the_same_cycle_as_the_specification(
    size, depth, setup, longest, period, hot, router, seed
):
    rng, nodes = np.random.default_rng(seed), size[0] * size[1]
    offers = offers_of(
        rng.integers(
            (0, 0, 0, 1), (period, nodes, 2 if hot else nodes, longest + 1), (40, 4)
        ).tolist()
    )
    spec = (Mesh if router == "paper" else HermesMesh)(*size, depth, setup)
    while len(spec.delivered) < len(offers):
        for number in np.flatnonzero(offers["created"] == spec.now):
            spec.offer(number, *offers[["source", "destination", "flits"]][number])
        spec.step()
        spec.check_conservation()
    target = load_target(
        f"mesh{size[0]}x{size[1]}",
        {"noc.buffer_flits": depth, "noc.setup_cycles": setup, "noc.router": router},
    )

    deliver(offers, target, spec.now + 1)

    assert dict(enumerate(offers["delivered"].tolist())) == spec.delivered


@pytest.mark.parametrize(("destination", "routers"), [(0, 1), (1, 2), (12, 5), (24, 9)])
def test_zero_load_latency_is_a_cycle_to_enter_five_for_each_router_and_one_for_each_later_flit(
    destination, routers
):
    assert delivery_cycles([(7, 0, destination, 40)]) == [7 + 1 + 5 * routers + 39]


def test_packets_in_a_stream_are_their_length_plus_the_set_up_apart():
    assert np.diff(delivery_cycles([(0, 0, 24, 40)] * 4)).tolist() == [44, 44, 44]


def test_a_port_counts_the_cycles_that_its_packet_waits_for_another():
    offers = offers_of([(0, 0, 1, 10), (0, 2, 1, 10)])

    noc = deliver(offers, load_target("mesh3x1"), 100)

    assert offers["delivered"].tolist() == [34, 20]  # east comes before west
    assert noc.ports["stalled"][1 * PORTS + WEST] == 14
    assert noc.ports["stalled"].sum() == 14


def test_a_saturated_mesh_drains_in_order_with_every_flit_and_credit_accounted_for():
    rng = np.random.default_rng(0)
    offers = offers_of(rng.integers((0, 0, 0, 1), (1, 25, 25, 41), (5000, 4)).tolist())

    noc = deliver(offers, load_target("mesh5x5", {"noc.buffer_flits": 2}), 1_000_000)

    assert offers["delivered"].all()
    for pair in np.unique(offers[["source", "destination"]]):
        assert (np.diff(offers["delivered"][offers[["source", "destination"]] == pair]) > 0).all()
    (y, x), (to_y, to_x) = np.divmod(offers["source"], 5), np.divmod(offers["destination"], 5)
    assert noc.ports["passed"].sum() == offers["flits"] @ (abs(x - to_x) + abs(y - to_y) + 1)
    assert noc.ports["passed"][LOCAL::PORTS].sum() == offers["flits"].sum()
    assert not np.delete(noc.ports["entered"] - noc.ports["left"], np.s_[SINK::PORTS]).any()
    assert (noc.outputs["owner"] == NONE).all()


def test_no_source_starves_when_all_send_to_one_node_without_pause():
    offers = offers_of([(0, source, 12, 10) for source in range(25)] * 1000)

    deliver(offers, MESH, 14 * 600)

    served = np.bincount(offers["source"][offers["delivered"] > 0], minlength=25)
    assert served.max() < 1000  # the rivals never ran dry
    assert served.min() >= 600 // (5 * 4 * 3 * 2) - 1  # a corner's share of each merge on its way


@pytest.mark.parametrize(
    ("rate", "booksim", "margin"),
    [(0.01, 63, 0.05), (0.1, 70, 0.05), (0.2, 86, 0.05), (0.3, 138, 0.2)],
)
def test_uniform_latency_is_near_booksims(rate, booksim, margin):
    """Near saturation, our idle cycles between packets tell; see docs/results.md."""
    result = run_traffic(MESH, "uniform", rate, 1_000_000)

    assert result.mean_latency == pytest.approx(booksim, rel=margin)
    assert result.accepted_rate == pytest.approx(rate, rel=0.05)
    assert not result.saturated


def test_uniform_traffic_saturates_near_booksims_rate():
    result = run_traffic(MESH, "uniform", 0.6, 100_000)

    assert result.saturated
    assert result.accepted_rate == pytest.approx(0.40, rel=0.15)


def test_transpose_latency_at_low_load_is_that_of_its_mean_distance():
    routers = np.mean([2 * abs(x - y) + 1 for x in range(5) for y in range(5)])

    assert run_traffic(MESH, "transpose", 0.005, 1_000_000).mean_latency == pytest.approx(
        40 + 5 * routers, rel=0.02
    )


def test_a_hotspot_saturates_at_the_rate_of_its_one_port():
    share = 0.2 + 0.8 / 25

    assert run_traffic(MESH, "hotspot", 0.5, 200_000).accepted_rate == pytest.approx(
        40 / 44 / share / 25, rel=0.05
    )


@pytest.mark.parametrize(
    ("pattern", "rate", "cycles", "cause"),
    [
        ("unifrom", 0.1, 9, "'uniform'"),
        ("uniform", 1.5, 9, "at most 1"),
        ("uniform", 0.1, 0, "cycles"),
        ("uniform", 1, 10**10, "limit"),
    ],
)
def test_bad_traffic_is_refused(pattern, rate, cycles, cause):
    with pytest.raises(InputError, match=cause):
        run_traffic(MESH, pattern, rate, cycles)
