"""What stands at the routers in the timing model: the master, DMANIs and DRAM interfaces.

A station does one thing at a time. It chooses between its oldest read request and its own next
job, which at a DRAM interface is a write that wants the bus. Where there are several interfaces,
a write need not wait for an answer to leave, only for it to be read.
"""

from compiler.prediction import links, queues
from compiler.prediction.agenda import NEVER, NONE, bring_forward, pop
from compiler.prediction.network import INTERFACE, SIDES, Network
from compiler.prediction.queues import Action, Queues
from grammars.languages.isa import DMA_QUEUE_DEPTH, SIGNAL_DEPTH
from grammars.languages.packets import OVERHEAD_FLITS
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, kernel, record

STATION = record(
    core="i8",  # or NONE
    buffers_answers="i8",
    free_at="i8",  # NEVER while it is not known when the present job ends
    sent_at="i8",  # and likewise when its last packet has left
    job_at="i8",
    write="i8",  # the packet that wants the bus
    first="i8",  # the read requests, each with the time at which it can be answered
    last="i8",
)


@jit
def _asked_at(net: Network, station: Record) -> int:
    if station.first == NONE:
        return NEVER
    return int(max(int(net.packets[station.first].time), station.sent_at))


@jit
def _due(net: Network, station: Record) -> int:
    return int(max(station.free_at, min(station.job_at, _asked_at(net, station))))


@jit
def _data_flits(settings: Record, words: int) -> int:
    return int(OVERHEAD_FLITS + (words + settings.flit_words - 1) // settings.flit_words)


@jit
def _make_configuration(settings: Record, seats: Array, station: Record, packet: Record) -> None:
    packet.action, packet.core = Action.CONFIGURE, settings.configured
    packet.destination, packet.needs_bus = seats[settings.configured], False
    words = min(settings.config_words - settings.config_sent, settings.packet_words)
    settings.config_sent += words
    packet.flits = _data_flits(settings, words)
    packet.words = settings.config_words - settings.config_sent  # that are still to come
    if not packet.words:
        settings.configured, settings.config_sent = settings.configured + 1, 0
    station.job_at = 0 if settings.configured < settings.active else NEVER


@jit
def _make_packet(q: Queues, seats: Array, index: int, packet: Record) -> None:
    """The next one of a core's current transfer. `seats` ends with the DRAM ports, backwards."""
    core, settings = q.cores[index], q.settings
    packet.core, packet.ticket = index, core.started % DMA_QUEUE_DEPTH
    transfer = q.transfers[index, packet.ticket]
    packet.action, packet.words = transfer.action, min(transfer.unsent, settings.packet_words)
    writes = transfer.action == Action.WRITE
    packet.flits = _data_flits(settings, packet.words) if writes else OVERHEAD_FLITS
    seat = seats[transfer.peer + len(seats) * (transfer.peer < 0)]
    packet.destination = settings.master if transfer.action == Action.REPORT else seat
    packet.needs_bus = writes and transfer.peer < 0
    transfer.unsent -= packet.words
    core.started += not transfer.unsent
    core.asked += transfer.action == Action.READ


@jit
def _begin_job(q: Queues, net: Network, seats: Array, station: Record, node: int) -> None:
    """A DMANI prefers to answer, and a DRAM interface to take a write."""
    time, station.free_at = _due(net, station), NEVER
    if station.write != NONE and station.job_at <= time:
        links.give_bus(net, station.write, time)
        station.write, station.job_at = NONE, NEVER
        return
    is_asked = _asked_at(net, station) <= time
    number = station.first if is_asked else net.mesh.free_packet
    packet = net.packets[number]
    if is_asked:
        station.first, packet.action, packet.destination = packet.next, Action.ANSWER, packet.source
        packet.flits = _data_flits(q.settings, packet.words)
    else:
        net.mesh.free_packet = packet.next
        if station.core == NONE:
            _make_configuration(q.settings, seats, station, packet)
        else:
            _make_packet(q, seats, station.core, packet)
    packet.source, station.sent_at = node, NEVER
    if station.buffers_answers:
        station.free_at = time + int((packet.flits - 1) * net.routers[node].pace) + 1
        bring_forward(net.clock, net.agenda, node * SIDES + INTERFACE, _due(net, station))
    links.send(net, number, time)


@jit
def _receive(q: Queues, net: Network, station: Record, number: int, time: int) -> None:
    packet, settings = net.packets[number], q.settings
    settings.end = max(settings.end, time)
    if packet.action == Action.READ:
        packet.time = time + (settings.dram_latency if station.core == NONE else 0)
        links.append(net.packets, station, number)
        return
    if packet.action == Action.WRITE and station.core == NONE:
        station.free_at = time
    elif packet.action == Action.SIGNAL and station.core < settings.active:
        box = q.signals[station.core, packet.core]
        box.times[box.sent % SIGNAL_DEPTH] = time
        box.sent += 1
    elif packet.action == Action.CONFIGURE and not packet.words:
        core = q.cores[station.core]
        core.running = True
        queues.wait_until(settings, core, time)
    packet.next, net.mesh.free_packet = net.mesh.free_packet, number


@jit
def _hear(q: Queues, net: Network, stations: Array, news: Record) -> None:
    packet = net.packets[news.packet]
    node = packet.source if news.what == links.SENT else packet.destination
    station = stations[node]
    if news.what == links.SENT:
        station.sent_at = news.time
        station.free_at = station.free_at if station.buffers_answers else news.time
        finishes = Action.WRITE <= packet.action <= Action.REPORT
    elif news.what == links.WANTS_BUS:
        station.write, station.job_at, finishes = news.packet, news.time, False
    else:
        _receive(q, net, station, news.packet, news.time)
        finishes = packet.action == Action.ANSWER
    if finishes:
        queues.finish_packet(q, packet, news.time)
    if 0 <= station.core < q.settings.active:
        queues.follow_events(q, station.core)
        station.job_at = queues.next_packet_at(q, station.core)
    bring_forward(net.clock, net.agenda, node * SIDES + INTERFACE, _due(net, station))


@kernel("the timing model")
def play(q: Queues, net: Network, stations: Array, seats: Array) -> None:
    """Play all events. `settings.end` is then when the last packet arrived."""
    mesh, subject = net.mesh, q.settings.master * SIDES + INTERFACE
    while subject != NONE:
        if subject % SIDES == INTERFACE:
            _begin_job(q, net, seats, stations[subject // SIDES], subject // SIDES)
        else:
            links.arbitrate(net, subject)
        while mesh.stirred:
            mesh.stirred -= 1
            links.go_on(net, net.stirred[mesh.stirred])
        for position in range(mesh.news):
            _hear(q, net, stations, net.news[position])
        mesh.news = 0
        subject = pop(net.clock, net.agenda)
