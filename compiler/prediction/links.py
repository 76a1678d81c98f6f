"""How the timing model moves packets: one event for each link that a header wins.

A packet holds each link until its tail has passed, and that time has a closed form. If the header
leaves a buffer at `t`, then `k` links further back, flit `k * depth` has room at `t + k`, and the
rest follow at the pace of the slowest end. The latest such bound is the tail's time. It is final
once the buffers between the two can hold the whole packet.
"""

from math import floor

from compiler.prediction import arbiters
from compiler.prediction.agenda import NEVER, NONE, bring_forward
from compiler.prediction.network import EAST, INTERFACE, LOCAL, NORTH, SIDES, SOUTH, WEST, Network
from grammars.languages.packets import OVERHEAD_FLITS
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit

SENT, WANTS_BUS, ARRIVED = range(3)  # news
_HAS_LINK, _HAS_BUS, _DRAINING = range(3)  # a packet's stages


@jit
def _stir(net: Network, number: int) -> None:
    net.stirred[net.mesh.stirred] = number
    net.mesh.stirred += 1


@jit
def _tell(net: Network, what: int, number: int, time: float) -> None:
    """Report something that is over after the cycle of `time`."""
    news = net.news[net.mesh.news]
    news.what, news.packet, news.time = what, number, int(time) + 1
    net.mesh.news += 1


@jit
def append(packets: Array, queue: Record, number: int) -> None:
    """Put a packet behind the others, from `first` to `last`, of a buffer or an interface."""
    packets[number].next = NONE
    if queue.first == NONE:
        queue.first = number
    else:
        packets[queue.last].next = number
    queue.last = number


@jit
def _take_link(net: Network, index: int, time: int) -> None:
    """The packet at the front of a buffer has its link, and its header may go at `time`."""
    buffer = net.buffers[index]
    packet, link = net.packets[buffer.head], net.links[buffer.link]
    link.free_at = NEVER
    link.askers &= ~(1 << index % SIDES)
    buffer.start, buffer.tail = buffer.end, 0.0
    buffer.end += packet.flits
    packet.rear = packet.rear if packet.span else index
    packet.span += 1
    packet.front, packet.stage, packet.time = index, _HAS_LINK, max(time, buffer.ready)
    _stir(net, buffer.head)


@jit
def send(net: Network, number: int, time: int) -> None:
    """Start a packet from an interface that has sent its last one."""
    packet = net.packets[number]
    packet.span, packet.tail = 0, 0.0
    index = packet.source * SIDES + INTERFACE
    net.buffers[index].head, net.buffers[index].link = number, index
    _take_link(net, index, time)


@jit
def give_bus(net: Network, number: int, time: int) -> None:
    """Let the payload of a write that WANTS_BUS go on."""
    packet = net.packets[number]
    pace = net.routers[packet.destination].pace
    packet.time = max(time, packet.time + OVERHEAD_FLITS * pace)
    packet.stage, packet.needs_bus = _HAS_BUS, False
    _stir(net, number)


@jit
def _offer(net: Network, index: int, time: int) -> None:
    """Have a link's router look at it, no sooner than `time`."""
    subject = index & -SIDES if net.mesh.hermes else index
    bring_forward(net.clock, net.agenda, subject, max(time, net.links[index].free_at))


@jit
def _come_to_front(net: Network, index: int) -> None:
    """The first packet in a buffer asks for its link, X first."""
    buffer = net.buffers[index]
    packet = net.packets[buffer.first]
    here, there = net.routers[index // SIDES], net.routers[packet.destination]
    across, along = EAST if there.x > here.x else WEST, SOUTH if there.y > here.y else NORTH
    way = across if there.x != here.x else along if there.y != here.y else LOCAL
    buffer.head, buffer.first, buffer.link = buffer.first, packet.next, (index & -SIDES) + way
    buffer.asks_at = int(max(packet.time, buffer.tail)) + 1
    net.links[buffer.link].askers |= 1 << index % SIDES
    _offer(net, buffer.link, buffer.asks_at)


@jit
def _room_at(buffer: Record, flit: int, depth: int) -> float:
    """When a flit can enter a buffer, given that flit `flit - depth` is `known`."""
    if flit - depth < buffer.start:
        return 0.0
    return float(floor(buffer.tail - (buffer.end - 1 - flit + depth) * buffer.pace) + 1)


@jit
def _bound_tails(net: Network, packet: Record, flit: int, pace: float) -> None:
    """A flit leaves the packet's front buffer at `packet.time`, and others follow at `pace`."""
    index = packet.rear
    for back in range(packet.span - 1, -1, -1):
        buffer = net.buffers[index]
        following, slowest = (
            packet.flits - 1 - flit - back * net.mesh.depth,
            max(pace, buffer.least_pace),
        )
        tail = packet.time + back + following * slowest
        if following >= 0 and tail > buffer.tail:
            buffer.tail, buffer.pace = tail, slowest
        index = net.links[buffer.link].into


@jit
def _release_rear(net: Network, number: int) -> None:
    """It is final when a packet's tail leaves the last buffer that it is in."""
    packet = net.packets[number]
    index, buffer = packet.rear, net.buffers[packet.rear]
    link = net.links[buffer.link]
    if packet.tail + 1 > buffer.tail and index % SIDES != INTERFACE:
        buffer.tail, buffer.pace = packet.tail + 1, packet.tail_pace
    packet.tail, packet.tail_pace, packet.rear = buffer.tail, buffer.pace, link.into
    packet.span -= 1
    buffer.head, link.free_at = NONE, int(buffer.tail) + 1
    if index % SIDES == INTERFACE or link.into == NONE:
        buffer.ready = buffer.tail + net.routers[index // SIDES].pace
        _tell(net, ARRIVED if link.into == NONE else SENT, number, buffer.tail)
    if link.askers:
        _offer(net, buffer.link, arbiters.winnable_at(net.buffers, link, buffer.link))
    if buffer.first != NONE:
        _come_to_front(net, index)


@jit
def _move_header(net: Network, number: int, into: int) -> None:
    """Into the next buffer or, if that is NONE, to its destination."""
    packet = net.packets[number]
    flit, pace = OVERHEAD_FLITS if packet.stage == _HAS_BUS else 0, 1.0
    packet.stage = _DRAINING
    if into == NONE:
        pace = net.routers[packet.destination].pace
        if packet.needs_bus:
            _tell(net, WANTS_BUS, number, packet.time + max(pace, net.mesh.link_pace))
    else:
        ahead = net.buffers[into]
        packet.time = max(packet.time, _room_at(ahead, ahead.entered, net.mesh.depth))
        packet.place = ahead.entered
        ahead.entered += packet.flits
        append(net.packets, ahead, number)
        if ahead.head == NONE:
            _come_to_front(net, into)
    _bound_tails(net, packet, flit, pace)


@jit
def go_on(net: Network, number: int) -> None:
    """Take a packet that has won a link, the bus or more room as far as that lets it go."""
    packet, depth = net.packets[number], net.mesh.depth
    into = net.links[net.buffers[packet.front].link].into
    room = OVERHEAD_FLITS if packet.needs_bus else packet.flits  # flits that can pass the front
    if into != NONE:
        ahead = net.buffers[into]
        room = ahead.known + depth - (packet.place if packet.stage == _DRAINING else ahead.entered)
    if packet.stage != _DRAINING and room > 0:
        _move_header(net, number, into)
    while packet.span and room > 0:
        rear, between = net.buffers[packet.rear], (packet.span - 1) * depth
        rear.known = min(rear.start + room + between, rear.end)
        if rear.waiter != NONE:
            _stir(net, rear.waiter)
            rear.waiter = NONE
        if rear.known < rear.end:
            break
        if into != NONE:
            last = packet.place + packet.flits - 1 - between
            rear.tail = max(rear.tail, _room_at(net.buffers[into], last, depth) + packet.span - 1)
        _release_rear(net, number)
    if packet.span and into != NONE and room < depth:
        net.buffers[into].waiter = number


@jit
def arbitrate(net: Network, subject: int) -> None:
    """A link, or a HERMES router, is due."""
    if net.mesh.hermes:
        state, now = net.routers[subject // SIDES], net.clock.now
        winner, time = arbiters.poll(net.buffers, net.links, state, subject, now)
        bring_forward(net.clock, net.agenda, subject, time)
    else:
        time = arbiters.winnable_at(net.buffers, net.links[subject], subject)
        winner = arbiters.rotate(net.buffers, net.links[subject], subject, time)
        time += net.mesh.setup
    if winner != NONE:
        _take_link(net, winner, time)
