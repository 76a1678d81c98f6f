"""The links of the timing model. A packet books each one on its route for its length and set-up."""

from typing import NamedTuple

from grammars.arrays import Array
from grammars.jit import Record, jit, record

SIDES = 6  # at each router: east, west, south, north, the way out and the way in
_OUT, _IN = 4, 5

FABRIC = record(width="i8", setup="f8", depth="f8")
LINK = record(
    free="f8",  # when the last booking ends
    booked="f8",  # when it begins
    idle_from="f8",  # and when the one before it ends
    drained="f8",  # when the last packet has left the buffer at its far end
    priority="i8",  # the side that goes first, on the way to the DRAM
)


class Links(NamedTuple):
    fabric: Record
    links: Array
    route: Array  # scratch: the links of one packet


@jit
def routers(fabric: Record, source: int, destination: int) -> int:
    across = abs(source % fabric.width - destination % fabric.width)
    return int(across + abs(source // fabric.width - destination // fabric.width) + 1)


@jit
def _next_hop(fabric: Record, node: int, destination: int) -> tuple[int, int]:
    """The side on which a packet leaves a router, X first, and the router that it then enters."""
    across = destination % fabric.width - node % fabric.width
    if across:
        return (0, node + 1) if across > 0 else (1, node - 1)
    if node == destination:
        return _OUT, node
    return (2, node + fabric.width) if destination > node else (3, node - fabric.width)


@jit
def _book(link: Record, head: float, cycles: float) -> float:
    """When a packet gets a link. One that comes before an earlier booking goes ahead of it."""
    start = max(head, link.idle_from)
    if start < link.booked:
        delay = max(start + cycles - link.booked, 0.0)
        link.idle_from, link.booked, link.free = (
            start + cycles,
            link.booked + delay,
            link.free + delay,
        )
        return float(start)
    start = max(head, link.free)
    link.idle_from, link.booked, link.free = link.free, start, start + cycles
    return float(start)


@jit
def send(
    net: Links, source: int, destination: int, cycles: float, time: float
) -> tuple[float, float]:
    """Returns when the tail has left the source, and when it arrives."""
    fabric, node, hops = net.fabric, source, routers(net.fabric, source, destination)
    net.route[0] = source * SIDES + _IN
    head, in_turn = time + 1, True
    for hop in range(hops):
        behind = net.links[net.route[hop]]
        side, following = _next_hop(fabric, node, destination)
        link = net.links[node * SIDES + side]
        start = _book(link, max(head, behind.drained) if in_turn else head, fabric.setup + cycles)
        if in_turn:
            behind.drained = start + fabric.setup + cycles
        head, in_turn = start + fabric.setup + 1, start == link.booked
        net.route[hop + 1], node = node * SIDES + side, following
    tail = head + cycles - 1
    hold_back(net, hops, tail)
    return max(time + cycles, net.links[net.route[0]].drained - fabric.depth), tail


@jit
def hold_back(net: Links, hops: int, tail: float) -> None:
    """A packet that is held up ahead keeps the links behind it, beyond what the buffers absorb."""
    for hop in range(hops):
        link, passed = net.links[net.route[hop]], tail - (hops - hop) * net.fabric.depth
        link.free, link.drained = (
            max(link.free, passed),
            max(link.drained, passed + net.fabric.depth),
        )


@jit
def merge_path(fabric: Record, source: int, destination: int, path: Array) -> None:
    """Note how a packet enters each link of its route, as `link * SIDES + side`, last first."""
    node, entered = source, _IN
    for hop in range(routers(fabric, source, destination) - 1, -1, -1):
        side, following = _next_hop(fabric, node, destination)
        path[hop] = (node * SIDES + side) * SIDES + entered
        node, entered = following, side


@jit
def goes_first(net: Links, path: Array, rival: Array) -> bool:
    """Of two packets for one place, which wins the router at which their routes merge."""
    hop = 0
    while path[hop] == rival[hop]:
        hop += 1
    priority = net.links[path[hop] // SIDES].priority
    return bool((path[hop] - priority) % SIDES < (rival[hop] - priority) % SIDES)


@jit
def rotate_priorities(net: Links, path: Array, hops: int) -> None:
    for hop in range(hops):
        net.links[path[hop] // SIDES].priority = path[hop] % SIDES + 1


@jit
def occupy(net: Links, source: int, path: Array, hops: int, until: float) -> None:
    """A write has stood on its path to the DRAM interface, which takes its tail at `until`."""
    net.route[0] = source * SIDES + _IN
    for hop in range(1, hops):
        net.route[hop] = path[hops - hop] // SIDES
    hold_back(net, hops, until)
