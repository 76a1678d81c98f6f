"""The routers: wormhole switching, XY routing, credits and rotating priority.

Flits of a packet stay in order and carry no data here, so a buffer is a count of flits and a
ring of the packets they belong to. Only ports with a connection are visited in a cycle. A flit
or credit sent in one cycle is seen in the next, which `filled_at` and `drained_at` ensure
whatever the order of the visits.
"""

from typing import NamedTuple

import numpy as np

from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, new_record, record

EAST, WEST, NORTH, SOUTH, LOCAL = range(5)
SOURCE = 5  # a sixth port at each node, from which its network interface injects
PORTS = 6
DIRECTIONS = ("east", "west", "north", "south", "local")
NONE = -1
TICKS = 256  # fractions of a cycle, for an interface that is slower than a link

PORT = record(
    flits="i8",
    filled_at="i8",
    drained_at="i8",
    ready_at="i8",  # the connection moves nothing before this cycle
    remaining="i8",  # flits of the head packet that have yet to leave
    length="i8",
    hold="i8",  # the head packet pauses while `remaining` equals this
    downstream="i8",  # the port that the head packet moves to, or NONE to leave the network
    pace="i8",
    paced_until="i8",
    output="i8",
    first="i8",
    queued="i8",
    head_since="i8",
    packets="i8",  # monitors, as are the next two
    passed="i8",
    stalled="i8",
)
OUTPUT = record(owner="i8", requests="i8", priority="i8", downstream="i8", listed="i8")
NODE = record(x="i8", y="i8", pace="i8")
PACKET = record(
    kind="i8", source="i8", destination="i8", flits="i8", hold="i8", tag="i8", next_free="i8"
)
FABRIC = record(
    depth="i8",
    setup="i8",
    ring_mask="i8",
    free_packet="i8",
    in_flight="i8",
    connected="i8",  # the lengths of the four lists in Noc
    contested="i8",
    arrived="i8",
    sent="i8",
)


class Noc(NamedTuple):
    fabric: Record
    nodes: Array
    ports: Array
    outputs: Array
    rings: Array
    packets: Array
    connected: Array  # ports that are moving a packet
    contested: Array  # outputs to arbitrate in the next cycle
    arrived: Array  # packets delivered in the last cycle
    sent: Array  # nodes that finished injecting in the last cycle


def build_noc(target: Target) -> Noc:
    """An empty network."""
    width, count = target.mesh.width, target.mesh.width * target.mesh.height
    nodes = np.zeros(count, NODE)
    nodes["y"], nodes["x"] = np.divmod(np.arange(count), width)
    nodes["pace"] = TICKS
    ports = np.zeros(count * PORTS, PORT)
    ports["filled_at"] = ports["drained_at"] = NONE
    outputs = np.zeros(count * PORTS, OUTPUT)
    outputs["owner"] = outputs["downstream"] = NONE
    links = ((EAST, WEST, 1), (WEST, EAST, -1), (NORTH, SOUTH, -width), (SOUTH, NORTH, width))
    for direction, facing, offset in links:
        outputs["downstream"][direction::PORTS] = (np.arange(count) + offset) * PORTS + facing
    ring = 1 << (target.noc.buffer_flits + 1).bit_length()
    packets = np.zeros(len(ports) * (target.noc.buffer_flits + 1), PACKET)
    packets["next_free"] = np.arange(1, len(packets) + 1)
    noc = target.noc
    fabric = new_record(FABRIC, depth=noc.buffer_flits, setup=noc.setup_cycles, ring_mask=ring - 1)
    rings = np.zeros((len(ports), ring), np.int32)
    lists = (np.zeros(len(ports), np.int64) for _ in range(4))
    return Noc(fabric, nodes, ports, outputs, rings, packets, *lists)


@jit
def can_inject(noc: Noc, node: int) -> bool:
    return bool(noc.ports[node * PORTS + SOURCE].queued == 0)


@jit
def inject(noc: Noc, source: int, destination: int, flits: int, kind: int, tag: int) -> Record:
    """Start a packet from a node that `can_inject`. Its header moves in the next `advance`."""
    fabric = noc.fabric
    number = fabric.free_packet
    packet = noc.packets[number]
    fabric.free_packet = packet.next_free
    fabric.in_flight += 1
    packet.source, packet.destination, packet.flits = source, destination, flits
    packet.kind, packet.tag, packet.hold = kind, tag, 0
    index = source * PORTS + SOURCE
    port = noc.ports[index]
    noc.rings[index, 0] = number
    port.queued = 1
    port.flits = port.remaining = port.length = flits
    port.downstream = source * PORTS + LOCAL
    port.pace = noc.nodes[source].pace
    noc.connected[fabric.connected] = index
    fabric.connected += 1
    return packet


@jit
def recycle(noc: Noc, number: int) -> None:
    """Take back a packet that has arrived."""
    noc.packets[number].next_free = noc.fabric.free_packet
    noc.fabric.free_packet = number
    noc.fabric.in_flight -= 1


@jit
def _contest(noc: Noc, index: int) -> None:
    output = noc.outputs[index]
    if output.owner == NONE and output.requests and not output.listed:
        output.listed = 1
        noc.contested[noc.fabric.contested] = index
        noc.fabric.contested += 1


@jit
def _route(noc: Noc, index: int, now: int) -> None:
    """A header has reached the front of a buffer: ask for its output, X first."""
    port = noc.ports[index]
    packet = noc.packets[noc.rings[index, port.first]]
    node = index // PORTS
    here, there = noc.nodes[node], noc.nodes[packet.destination]
    if there.x != here.x:
        direction = EAST if there.x > here.x else WEST
    elif there.y != here.y:
        direction = SOUTH if there.y > here.y else NORTH
    else:
        direction = LOCAL
    port.remaining = port.length = packet.flits
    port.hold = packet.hold if direction == LOCAL else 0
    port.pace = here.pace if direction == LOCAL else TICKS
    port.head_since = now + 1
    port.output = node * PORTS + direction
    noc.outputs[port.output].requests |= 1 << (index - node * PORTS)
    _contest(noc, port.output)


@jit
def _arbitrate(noc: Noc, index: int, now: int) -> None:
    """Grant a free output to the first requester in its priority order, which then rotates."""
    output = noc.outputs[index]
    winner = output.priority
    while not output.requests >> winner & 1:
        winner = 0 if winner == LOCAL else winner + 1
    output.priority = 0 if winner == LOCAL else winner + 1
    output.requests ^= 1 << winner
    output.listed = 0
    output.owner = index // PORTS * PORTS + winner
    port = noc.ports[output.owner]
    port.downstream = output.downstream
    port.ready_at = max(port.ready_at, now + noc.fabric.setup)
    noc.connected[noc.fabric.connected] = output.owner
    noc.fabric.connected += 1


@jit
def _pass_header(noc: Noc, index: int, now: int) -> None:
    port = noc.ports[index]
    below = noc.ports[port.downstream]
    slot = (below.first + below.queued) & noc.fabric.ring_mask
    noc.rings[port.downstream, slot] = noc.rings[index, port.first]
    below.queued += 1
    if below.queued == 1:
        _route(noc, port.downstream, now)


@jit
def _release(noc: Noc, index: int, now: int) -> None:
    """A tail has left a port: free its output, and turn to the next packet."""
    fabric, port = noc.fabric, noc.ports[index]
    port.queued -= 1
    if index % PORTS == SOURCE:
        noc.sent[fabric.sent] = index // PORTS
        fabric.sent += 1
        return
    if port.downstream == NONE:
        noc.arrived[fabric.arrived] = noc.rings[index, port.first]
        fabric.arrived += 1
    port.packets += 1
    port.passed += port.length
    port.stalled += now + 1 - port.head_since - fabric.setup - port.length
    port.first = (port.first + 1) & fabric.ring_mask
    noc.outputs[port.output].owner = NONE
    _contest(noc, port.output)
    if port.queued:
        _route(noc, index, now)


@jit
def _move(noc: Noc, index: int, now: int) -> bool:
    """Move one flit along a connection if it can go. Returns whether that was the tail."""
    port = noc.ports[index]
    if now < port.ready_at or port.flits <= (port.filled_at == now):
        return False
    if port.downstream != NONE:
        below = noc.ports[port.downstream]
        if below.flits + (below.drained_at == now) >= noc.fabric.depth:
            return False
        below.flits += 1
        below.filled_at = now
        if port.remaining == port.length:
            _pass_header(noc, index, now)
    elif port.remaining == port.hold:
        return False
    if port.pace != TICKS:
        port.paced_until = max(port.paced_until, (now - 1) * TICKS + 1) + port.pace
        port.ready_at = (port.paced_until + TICKS - 1) // TICKS
    port.flits -= 1
    port.drained_at = now
    port.remaining -= 1
    return bool(port.remaining == 0)


@jit
def advance(noc: Noc, now: int) -> None:
    """Run cycle `now`. Afterwards `arrived` and `sent` list what it completed."""
    fabric = noc.fabric
    fabric.arrived = fabric.sent = 0
    for position in range(fabric.contested):
        _arbitrate(noc, noc.contested[position], now)
    fabric.contested = 0
    kept = 0
    for position in range(fabric.connected):
        index = noc.connected[position]
        if _move(noc, index, now):
            _release(noc, index, now)
        else:
            noc.connected[kept] = index
            kept += 1
    fabric.connected = kept
