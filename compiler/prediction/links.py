"""The network of the timing model. It moves whole packets: one event for each link they win.

A packet holds a link, and the buffer before it, until its tail has passed. That is its length
after its header passed, or later if the header is held up within the buffers that it fills.
"""

from typing import NamedTuple

import numpy as np

from compiler.prediction import agenda
from grammars.languages.packets import OVERHEAD_FLITS
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, new_record, record

NONE, NEVER = -1, 1e30

# A buffer is named after the way its packets travel. The last two are in the node's interface,
# where they compete for the way IN to the router; at the DRAM, that is the bus.
EAST, WEST, SOUTH, NORTH, LOCAL, URGENT, PATIENT = range(7)
OUT, IN = LOCAL, URGENT
SIDES = 8

FABRIC = record(width="i8", setup="f8", depth="f8", free_packet="i8")
BUFFER = record(
    head="i8",  # the packet at its front, until it is known when that one's tail leaves
    asks_at="f8",
    free_at="f8",
    first="i8",  # the packets behind it
    last="i8",
    backlog="f8",
    feeder="i8",  # the link into it
)
LINK = record(held="i8", free_at="f8", askers="i8", priority="i8", into="i8")
PACKET = record(
    **dict.fromkeys(
        ("action", "core", "peer", "words", "x", "y", "next", "hops", "released"), "i8"
    ),
    cycles="f8",  # its length
    bus_cycles="f8",  # of a write to DRAM, which needs the bus after it has left the network
    ready="f8",
    sent="f8",  # when its tail leaves the source, and when it arrives; NEVER until known
    arrived="f8",
)
HOP = record(buffer="i8", link="i8", tail="f8")


class Network(NamedTuple):
    fabric: Record
    buffers: Array
    links: Array
    packets: Array
    trails: Array  # [packet, hop]
    agenda: Array


def build_network(target: Target) -> Network:
    mesh, noc = target.mesh, target.noc
    count = mesh.width * mesh.height * SIDES
    buffers, links = np.zeros(count, BUFFER), np.zeros(count, LINK)
    buffers["head"] = buffers["first"] = buffers["feeder"] = links["into"] = NONE
    for side, step in enumerate((1, -1, mesh.width, -mesh.width)):
        links["into"][side::SIDES] = (np.arange(side, count, SIDES) + step * SIDES) % count
    links["into"][IN::SIDES] = np.arange(LOCAL, count, SIDES)
    leading = np.flatnonzero(links["into"] != NONE)
    buffers["feeder"][links["into"][leading]] = leading
    packets = np.zeros(count * (noc.buffer_flits // 2 + 3), PACKET)
    packets["next"] = np.arange(1, len(packets) + 1)
    fabric = new_record(FABRIC, width=mesh.width, setup=noc.setup_cycles, depth=noc.buffer_flits)
    trails = np.zeros((len(packets), mesh.width + mesh.height + 1), HOP)
    return Network(fabric, buffers, links, packets, trails, np.zeros(count + 1, agenda.ENTRY))


@jit
def _schedule(net: Network, index: int) -> None:
    """Note when a link can next be granted, unless the buffer behind it is full."""
    link = net.links[index]
    if link.held or not link.askers:
        return
    if link.into != NONE and net.buffers[link.into].backlog >= net.fabric.depth:
        return
    first_ask, node = NEVER, index - index % SIDES
    for side in range(SIDES):
        if link.askers >> side & 1:
            first_ask = min(first_ask, net.buffers[node + side].asks_at)
    agenda.bring_forward(net.agenda, max(first_ask, link.free_at), index)


@jit
def _way(fabric: Record, index: int, packet: Record) -> int:
    """The link that a packet at the front of a buffer asks for, X first."""
    if index % SIDES >= URGENT:
        return IN
    y, x = divmod(np.uint32(index // SIDES), np.uint32(fabric.width))
    if packet.x != x:
        return EAST if packet.x > x else WEST
    return OUT if packet.y == y else SOUTH if packet.y > y else NORTH


@jit
def _advance_queue(net: Network, index: int) -> None:
    buffer = net.buffers[index]
    if buffer.head != NONE or buffer.first == NONE:
        return
    packet, was_full = net.packets[buffer.first], buffer.backlog >= net.fabric.depth
    buffer.head, buffer.first = buffer.first, packet.next
    buffer.backlog = 0 if buffer.first == NONE else buffer.backlog - packet.cycles
    buffer.asks_at = max(packet.ready, buffer.free_at)
    wanted = index - index % SIDES + _way(net.fabric, index, packet)
    net.links[wanted].askers |= 1 << index % SIDES
    _schedule(net, wanted)
    if was_full and buffer.feeder != NONE:
        net.links[buffer.feeder].free_at = max(net.links[buffer.feeder].free_at, buffer.asks_at)
        _schedule(net, buffer.feeder)


@jit
def _enter(net: Network, index: int, number: int, time: float) -> None:
    buffer, packet = net.buffers[index], net.packets[number]
    packet.ready, packet.next = time, NONE
    if buffer.first == NONE:
        buffer.first = number
    else:
        net.packets[buffer.last].next = number
    buffer.last = number
    buffer.backlog += packet.cycles
    _advance_queue(net, index)


@jit
def send(
    net: Network, source: int, queue: int, destination: int, cycles: float, time: float
) -> Record:
    """Put a new packet in the URGENT or PATIENT queue of a node."""
    number = net.fabric.free_packet
    packet = net.packets[number]
    net.fabric.free_packet = packet.next
    packet.y, packet.x = divmod(destination, net.fabric.width)
    packet.cycles = cycles
    packet.bus_cycles = 0
    packet.sent = NEVER
    packet.arrived = NEVER
    packet.hops = packet.released = 0
    _enter(net, source * SIDES + queue, number, time)
    return packet


@jit
def recycle(net: Network, number: int) -> None:
    net.packets[number].next = net.fabric.free_packet
    net.fabric.free_packet = number


@jit
def _winner(net: Network, index: int, now: float) -> int:
    """The buffer that gets a link. Routers rotate their priority, and interfaces do not."""
    link, node = net.links[index], index - index % SIDES
    side = link.priority
    while not (link.askers >> side & 1 and net.buffers[node + side].asks_at <= now):
        side = (side + 1) % SIDES
    link.priority = URGENT if side >= URGENT else side + 1
    link.askers ^= 1 << side
    return int(node + side)


@jit
def _release_behind(net: Network, number: int, tail: float, room: float, whole: bool) -> None:
    """The header has won a link that the tail will pass at `tail`, `room` flits past the last.

    Links further back than the packet's length are then free of any later hold-up.
    """
    packet, depth = net.packets[number], net.fabric.depth
    for at in range(packet.released, packet.hops):
        hop = net.trails[number, at]
        between = (packet.hops - 2 - at) * depth + room if at < packet.hops - 1 else 0.0
        hop.tail = max(hop.tail, tail - between)
        if whole or between + depth >= packet.cycles:
            link, buffer = net.links[hop.link], net.buffers[hop.buffer]
            link.held = 0
            link.free_at = hop.tail
            buffer.head = NONE
            buffer.free_at = hop.tail
            packet.released += 1
            packet.sent = hop.tail if at == 0 else packet.sent
            _advance_queue(net, hop.buffer)
            _schedule(net, hop.link)


@jit
def grant_next(net: Network) -> int:
    """Move the packet that is due first by one link. Returns its number, or NONE at the end."""
    if net.agenda[0].subject == 0:
        return NONE
    now, index = agenda.pop(net.agenda)
    net.links[index].held = 1
    source = _winner(net, index, now)
    number = int(net.buffers[source].head)
    packet, side = net.packets[number], index % SIDES
    hop = net.trails[number, packet.hops]
    hop.buffer, hop.link, hop.tail = source, index, 0
    packet.hops += 1
    leaves = now if side == IN else now + net.fabric.setup
    tail, room, arrives = leaves + packet.cycles, net.fabric.depth, side == OUT
    if side == IN and packet.hops > 1:  # a write has the bus
        tail, room, arrives = now + packet.bus_cycles, 0, True
    elif arrives and packet.bus_cycles:
        _enter(net, index - OUT + URGENT, number, leaves + OVERHEAD_FLITS)
        return number
    _release_behind(net, number, tail, room, arrives)
    if arrives:
        packet.arrived = tail
    else:
        _enter(net, net.links[index].into, number, leaves + 1)
    return number
