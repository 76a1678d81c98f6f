"""The network: wormhole switching with credits, exact for every flit.

A flit leaves a buffer in the first cycle in which its connection is ready, it has come in, and the
flit one buffer's length ahead of it has left the next buffer. Once a router has granted an output,
nothing else can change those cycles. So they are worked out at once for as many flits as they are
known for, ahead of the clock, which stops only for grants and for packets' ends.
"""

from grammars.target.machine import TICKS
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel import routers
from runtime_sim.kernel.calendar import NEVER, NONE, book, take_due, turn
from runtime_sim.kernel.fabric import ALARM, LOCAL, PORTS, SINK, SOURCE, Noc, mark_movable


@jit
def can_inject(noc: Noc, node: int) -> bool:
    return bool(noc.ports[node * PORTS + SOURCE].packet == NONE)


@jit
def inject(noc: Noc, source: int, destination: int, flits: int, kind: int, tag: int) -> Record:
    """Start a packet, in this cycle, from a node that `can_inject`."""
    fabric, index = noc.fabric, source * PORTS + SOURCE
    port, packet = noc.ports[index], noc.packets[fabric.free_packet]
    port.packet, fabric.free_packet = fabric.free_packet, packet.next
    packet.source, packet.destination, packet.flits = source, destination, flits
    packet.kind, packet.tag, packet.hold = kind, tag, 0
    port.entered += flits
    port.remaining = port.length = flits
    port.downstream, port.pace = source * PORTS + LOCAL, noc.nodes[source].pace
    port.ready_at = max(port.ready_at, noc.wheel.now)
    noc.ports[port.downstream].feeder = index
    mark_movable(fabric, noc.movable, index)
    return packet


@jit
def is_held(noc: Noc, node: int) -> bool:
    """Whether a packet has delivered all but its `hold` last flits to a node, and waits."""
    sink = noc.ports[node * PORTS + SINK]
    return bool(sink.hold and sink.ready_at <= noc.wheel.now)


@jit
def resume(noc: Noc, node: int) -> None:
    """Let the packet that `is_held` go on, in this cycle."""
    sink = noc.ports[node * PORTS + SINK]
    port = noc.ports[sink.feeder]
    sink.hold = port.hold = 0
    port.ready_at = max(port.ready_at, noc.wheel.now)
    mark_movable(noc.fabric, noc.movable, sink.feeder)


@jit
def collect(noc: Noc, node: int) -> Record:
    """The packet that has arrived at a node. It can be read until the next injection."""
    number = noc.ports[node * PORTS + SINK].packet
    noc.packets[number].next, noc.fabric.free_packet = noc.fabric.free_packet, number
    return noc.packets[number]


@jit
def set_alarm(noc: Noc, node: int, cycle: int) -> None:
    book(noc.wheel, noc.entries, node * PORTS + ALARM, cycle)


@jit
def _book_grant(noc: Noc, output: int) -> None:
    """Something has changed for an output: note when its router must next be looked at."""
    base = output & -PORTS
    if noc.fabric.hermes:
        node = noc.nodes[output // PORTS]
        subject, due = base, routers.next_hermes_check(noc.ports, noc.outputs, node, base)
    else:
        subject, due = output, routers.next_grant(noc.ports, noc.outputs[output], base)
    if due != NEVER:
        book(noc.wheel, noc.entries, subject, due)


@jit
def _request(noc: Noc, index: int) -> int:
    """Bring the next packet to the front of a buffer. Returns the output that it asks for."""
    port = noc.ports[index]
    packet, here = noc.packets[port.first], noc.nodes[index // PORTS]
    port.packet, port.first = port.first, packet.next
    port.front_at = max(port.front_at, noc.rings[index, port.left & noc.fabric.ring_mask])
    direction = routers.direction_to(here, noc.nodes[packet.destination])
    port.length, port.output = packet.flits, (index & -PORTS) + direction
    port.hold = packet.hold if direction == LOCAL else 0
    port.pace = here.pace if direction == LOCAL else TICKS
    noc.outputs[port.output].requests |= 1 << index % PORTS
    return int(port.output)


@jit
def _connect(noc: Noc, index: int, ready_at: int) -> None:
    port = noc.ports[index]
    output = noc.outputs[port.output]
    output.owner = index
    output.requests ^= 1 << index % PORTS
    port.downstream, port.remaining = output.downstream, port.length
    port.ready_at = max(port.ready_at, ready_at)
    noc.ports[port.downstream].feeder = index
    mark_movable(noc.fabric, noc.movable, index)


@jit
def _time_flits(fabric: Record, rings: Array, index: int, port: Record, at: int, count: int) -> int:
    """Move flits to place `at` of the next ring on. Returns the cycle after the last one's move."""
    own, below, mask = rings[index], rings[port.downstream], fabric.ring_mask
    leaving, entering, ahead = port.left, at, at - fabric.depth
    after = port.ready_at
    if port.pace == TICKS:
        for flit in range(count):
            after = max(after, max(own[leaving + flit & mask], below[ahead + flit & mask])) + 1
            own[leaving + flit & mask] = below[entering + flit & mask] = after
        port.ready_at = after
        return int(after)
    for flit in range(count):
        after = max(port.ready_at, own[leaving + flit & mask], below[ahead + flit & mask]) + 1
        own[leaving + flit & mask] = below[entering + flit & mask] = after
        port.paced_until = max(port.paced_until, (after - 2) * TICKS + 1) + port.pace
        port.ready_at = (port.paced_until + TICKS - 1) // TICKS
    return int(after)


@jit
def _queue_header(packets: Array, below: Record, number: int) -> None:
    packets[number].next = NONE
    if below.first == NONE:
        below.first = number
    else:
        packets[below.last].next = number
    below.last = number


@jit
def _release(noc: Noc, port: Record, gone_at: int) -> None:
    """A tail has left a router's input."""
    port.packets += 1
    port.passed += port.length
    port.stalled += gone_at - port.front_at - noc.fabric.setup - port.length
    port.packet, port.front_at = NONE, gone_at
    output = noc.outputs[port.output]
    output.owner, output.free_at = NONE, gone_at


@jit
def _flow(noc: Noc, index: int) -> None:
    """Move all the flits that a connection can, and mark the neighbours that were stuck on it."""
    fabric, port = noc.fabric, noc.ports[index]
    downstream = port.downstream
    below = noc.ports[downstream]
    here, there = port.entered - port.left, below.entered - below.left
    count = min(port.remaining - port.hold, here, fabric.depth - there)
    if count <= 0:
        return
    if there == 0 and below.remaining:
        mark_movable(fabric, noc.movable, downstream)
    if here == fabric.depth and port.feeder != NONE:
        mark_movable(fabric, noc.movable, port.feeder)
    after = _time_flits(fabric, noc.rings, index, port, below.entered, count)
    has_header = port.remaining == port.length
    port.left += count
    below.entered += count
    port.remaining -= count
    fabric.work += 1
    if downstream % PORTS == SINK:
        if port.remaining == port.hold:
            below.packet, below.hold, below.ready_at = port.packet, port.hold, after
            book(noc.wheel, noc.entries, downstream, after)
    elif has_header:
        _queue_header(noc.packets, below, port.packet)
        if below.packet == NONE:
            _book_grant(noc, _request(noc, downstream))
    if port.remaining:
        return
    below.feeder = NONE
    if index % PORTS == SOURCE:
        book(noc.wheel, noc.entries, index, after)
        return
    _release(noc, port, after)
    _book_grant(noc, port.output)
    if port.first != NONE:
        _book_grant(noc, _request(noc, index))


@jit
def _arbitrate(noc: Noc, subject: int) -> None:
    base, now = subject & -PORTS, noc.wheel.now
    if not noc.fabric.hermes:
        winner = routers.grant(noc.ports, noc.outputs[subject], base, now)
        _connect(noc, winner, now + noc.fabric.setup)
        return
    node = noc.nodes[subject // PORTS]
    winner = routers.hermes_check(noc.ports, noc.outputs, node, base, now)
    if winner != NONE:
        _connect(noc, winner, node.idle_at)
    _book_grant(noc, subject)


@jit
def _notify(noc: Noc, subject: int) -> None:
    if subject % PORTS == SOURCE:
        noc.ports[subject].packet = NONE
    noc.notices[noc.fabric.notices] = subject
    noc.fabric.notices += 1


@jit
def advance(noc: Noc, until: int) -> None:
    """Turn the clock to the next cycle that has `notices`, or to `until` if that is sooner.

    A SOURCE tells that it can inject again, and a SINK that a packet has arrived or `is_held`.
    With nothing in flight and `until` NEVER, the clock stays.
    """
    fabric = noc.fabric
    fabric.notices = 0
    while not fabric.notices:
        while fabric.movable:
            fabric.movable -= 1
            _flow(noc, noc.movable[fabric.movable])
        if not turn(noc.wheel, noc.entries, until):
            return
        while True:
            subject = take_due(noc.wheel, noc.entries)
            if subject == NONE:
                break
            if subject % PORTS <= LOCAL:
                _arbitrate(noc, subject)
            else:
                _notify(noc, subject)
