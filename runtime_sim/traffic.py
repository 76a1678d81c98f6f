"""Synthetic or listed traffic on the NoC alone."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from grammars.errors import InputError, suggest
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from runtime_sim.kernel.calendar import NEVER
from runtime_sim.kernel.fabric import Noc, build_noc
from runtime_sim.kernel.replay import CURSOR, OFFER, replay
from runtime_sim.packet_list import COLUMNS, read_packets

PATTERNS = ("uniform", "transpose", "hotspot")
HOTSPOT_SHARE = 0.2
WARM_UP_SHARE = 0.1
MAX_PACKETS = 50_000_000  # they are all drawn before the run
MAX_CYCLES = 10_000_000_000
_WORK_AT_A_TIME = 1 << 21  # a few hundredths of a second


@dataclass(frozen=True)
class TrafficResult:
    pattern: str
    rate: float  # offered flits for each node and cycle
    cycles: int
    packets: int  # delivered after the warm-up, and so measured
    mean_latency: float | None  # NoC cycles from creation to the last flit's arrival
    accepted_rate: float
    saturated: bool  # the sources' queues keep growing, and the latency with them


def deliver(
    offers: Array, target: Target, cycles: int, progress: Callable[[float], None] = lambda _: None
) -> Noc:
    """Run `offers` for `cycles`, filling in `delivered`. Returns the network as it ends up."""
    noc = build_noc(target)
    nodes = np.arange(len(noc.nodes))
    cursors = np.zeros(len(nodes), CURSOR)
    cursors["next"] = np.searchsorted(offers["source"], nodes)
    cursors["end"] = np.searchsorted(offers["source"], nodes, side="right")
    while not replay(noc, offers, cursors, cycles, _WORK_AT_A_TIME):
        progress(noc.wheel["now"] / cycles)
    return noc


def replay_file(path: Path | str, target: Target) -> list[int]:
    """The cycle in which each row of a CSV file arrives. A node sends in order of creation."""
    rows = np.array(read_packets(Path(path), target), np.int64).reshape(-1, len(COLUMNS))
    created, from_x, from_y, to_x, to_y, flits = rows.T
    offers = np.zeros(len(rows), OFFER)
    offers["created"], offers["flits"] = created, flits
    offers["source"] = from_y * target.mesh.width + from_x
    offers["destination"] = to_y * target.mesh.width + to_x
    order = np.lexsort((created, offers["source"]))
    offers = offers[order]
    deliver(offers, target, NEVER)
    return list(offers["delivered"][np.argsort(order)].tolist())


def _destinations(pattern: str, sources: Array, target: Target, rng: np.random.Generator) -> Array:
    mesh = target.mesh
    if pattern == "transpose":
        return np.asarray(sources % mesh.width * mesh.height + sources // mesh.width)
    anywhere = rng.integers(mesh.width * mesh.height, size=len(sources))
    if pattern == "uniform":
        return anywhere
    is_hot = rng.random(len(sources)) < HOTSPOT_SHARE
    hotspots = [mesh.node(position) for position in target.dram_positions]
    return np.where(is_hot, rng.choice(hotspots, len(sources)), anywhere)


def _offers(pattern: str, chance: float, cycles: int, target: Target, seed: int) -> Array:
    """Each node creates a packet in each cycle with the same chance."""
    rng = np.random.default_rng(seed)
    slots = target.mesh.width * target.mesh.height * cycles
    expected = slots * chance
    gaps = rng.geometric(chance, int(expected + 8 * expected**0.5) + 8)
    hits = np.cumsum(np.minimum(gaps, slots + 1)) - 1
    hits = hits[hits < slots]
    offers = np.zeros(len(hits), OFFER)
    offers["source"], offers["created"] = np.divmod(hits, cycles)
    offers["destination"] = _destinations(pattern, offers["source"], target, rng)
    offers["flits"] = target.noc.packet_flits
    return offers


def run_traffic(
    target: Target,
    pattern: str,
    rate: float,
    cycles: int,
    seed: int = 0,
    progress: Callable[[float], None] = lambda _: None,
) -> TrafficResult:
    nodes, flits = target.mesh.width * target.mesh.height, target.noc.packet_flits
    if pattern not in PATTERNS:
        raise InputError(f"unknown traffic pattern {pattern!r}", suggest(pattern, PATTERNS))
    if not 0 < rate <= 1:
        raise InputError(f"the rate must be above 0 and at most 1 flit/node/cycle, not {rate}")
    if not 0 < cycles <= MAX_CYCLES:
        raise InputError(f"the cycles must be between 1 and {MAX_CYCLES}, not {cycles}")
    if nodes * cycles * rate / flits > MAX_PACKETS:
        raise InputError(f"that is past the limit of {MAX_PACKETS} packets", "lower --cycles")
    offers = _offers(pattern, rate / flits, cycles, target, seed)
    deliver(offers, target, cycles, progress)
    warm = int(cycles * WARM_UP_SHARE)
    measured = offers["delivered"] > warm
    latencies = (offers["delivered"] - offers["created"])[measured]
    undelivered = np.count_nonzero(offers["delivered"] == 0)
    return TrafficResult(
        pattern=pattern,
        rate=rate,
        cycles=cycles,
        packets=len(latencies),
        mean_latency=float(latencies.mean()) if len(latencies) else None,
        accepted_rate=len(latencies) * flits / nodes / (cycles - warm),
        saturated=bool(undelivered > 0.01 * len(offers) + 4 * nodes),
    )
