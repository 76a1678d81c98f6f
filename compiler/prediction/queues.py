"""The compiler's timing model: cores that wait for their DMANIs' packets. Times are NoC cycles."""

from enum import IntEnum
from typing import NamedTuple

from compiler.prediction.links import (
    NEVER,
    NONE,
    PATIENT,
    URGENT,
    Network,
    grant_next,
    recycle,
    send,
)
from grammars.languages.isa import DMA_QUEUE_DEPTH, SIGNAL_DEPTH
from grammars.languages.packets import OVERHEAD_FLITS
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, kernel, record

DRAM = -1  # as a peer


class Action(IntEnum):
    COMPUTE, WAIT, WAIT_SIGNAL, READ, WRITE, SIGNAL, REPORT, ANSWER = range(8)


SETTINGS = record(
    **dict.fromkeys(("master", "dram", "flit_words", "packet_words"), "i8"),
    **dict.fromkeys(("ratio", "core_pace", "dram_pace", "end"), "f8"),
)
CORE = record(
    **dict.fromkeys(("node", "next", "end", "issued", "finished", "busy", "left"), "i8"),
    time="f8",
    dmani_free="f8",
)
EVENT = record(action="i8", amount="i8", peer="i8")
TRANSFER = record(action="i8", words="i8", peer="i8", issued="f8", finished="f8")
SIGNALS = record(sent="i8", taken="i8", times=("f8", (SIGNAL_DEPTH,)))


class Queues(NamedTuple):
    settings: Record
    cores: Array
    events: Array
    transfers: Array  # [core, slot]
    signals: Array  # [core, sender]
    net: Network


@jit
def _follow_events(q: Queues, index: int) -> None:
    """Run a core until it needs something that has not happened yet."""
    core, ratio = q.cores[index], q.settings.ratio
    while core.next < core.end:
        event = q.events[core.next]
        action, amount, peer = event.action, event.amount, event.peer
        if action == Action.COMPUTE:
            core.time += amount * ratio
        elif action == Action.WAIT_SIGNAL:
            box = q.signals[index, peer]
            if box.taken == box.sent:
                return
            core.time = max(core.time, box.times[box.taken % SIGNAL_DEPTH])
            box.taken += 1
        else:
            needed = core.issued - (amount if action == Action.WAIT else DMA_QUEUE_DEPTH - 1)
            if core.finished < needed:
                return
            if needed > 0:
                core.time = max(
                    core.time, q.transfers[index, (needed - 1) % DMA_QUEUE_DEPTH].finished
                )
            if action != Action.WAIT:
                new = q.transfers[index, core.issued % DMA_QUEUE_DEPTH]
                new.action = action
                new.words = amount
                new.peer = peer
                new.issued = core.time
                core.issued += 1
        core.next += 1


@jit
def _payload_cycles(settings: Record, words: int, peer: int) -> float:
    pace = max(settings.core_pace, settings.dram_pace) if peer == DRAM else settings.core_pace
    return float((words + settings.flit_words - 1) // settings.flit_words * pace)


@jit
def _node_of(q: Queues, transfer: Record) -> int:
    if transfer.action == Action.REPORT:
        return int(q.settings.master)
    return int(q.settings.dram if transfer.peer == DRAM else q.cores[transfer.peer].node)


@jit
def _carry_on(q: Queues, index: int) -> None:
    """Let a core go as far as it can, and its DMANI start its next packet."""
    _follow_events(q, index)
    core = q.cores[index]
    if core.busy or core.finished == core.issued:
        return
    transfer = q.transfers[index, core.finished % DMA_QUEUE_DEPTH]
    core.busy, core.left = 1, core.left or transfer.words
    words = min(core.left, q.settings.packet_words)
    payload = _payload_cycles(q.settings, words, transfer.peer) * (transfer.action == Action.WRITE)
    start = max(core.dmani_free, transfer.issued)
    cycles = OVERHEAD_FLITS * q.settings.core_pace + payload
    packet = send(q.net, core.node, PATIENT, _node_of(q, transfer), cycles, start)
    packet.action = transfer.action
    packet.words = words
    packet.core = index
    packet.peer = transfer.peer
    packet.bus_cycles = payload if transfer.peer == DRAM else 0


@jit
def _finish_packet(q: Queues, packet: Record, time: float) -> None:
    core = q.cores[packet.core]
    core.busy, core.dmani_free = 0, time
    core.left -= packet.words
    if core.left == 0:
        q.transfers[packet.core, core.finished % DMA_QUEUE_DEPTH].finished = time
        core.finished += 1
    _carry_on(q, packet.core)


@jit
def _answer(q: Queues, request: Record) -> None:
    """A DMANI answers before it sends its own packets. The DRAM's bus takes writes first."""
    settings, node = q.settings, q.cores[request.core].node
    source, queue = (
        (settings.dram, PATIENT) if request.peer == DRAM else (q.cores[request.peer].node, URGENT)
    )
    cycles = _payload_cycles(
        settings, request.words + OVERHEAD_FLITS * settings.flit_words, request.peer
    )
    packet = send(q.net, source, queue, node, cycles, request.arrived)
    packet.action = Action.ANSWER
    packet.words = request.words
    packet.core = request.core


@kernel("the timing model")
def run_queues(q: Queues, active: int) -> None:
    """Play all events. `settings.end` is then when the last packet arrived."""
    for index in range(active):
        _carry_on(q, index)
    while True:
        number = grant_next(q.net)
        if number == NONE:
            return
        packet = q.net.packets[number]
        # A read is finished when its answer arrives, and anything else when it has been sent.
        done = packet.arrived if packet.action == Action.ANSWER else packet.sent
        if done != NEVER and packet.action != Action.READ:
            packet.sent = NEVER
            _finish_packet(q, packet, done)
        if packet.arrived == NEVER:
            continue
        q.settings.end = max(q.settings.end, packet.arrived)
        if packet.action == Action.READ:
            _answer(q, packet)
        elif packet.action == Action.SIGNAL:
            box = q.signals[packet.peer, packet.core]
            box.times[box.sent % SIGNAL_DEPTH] = packet.arrived
            box.sent += 1
            _carry_on(q, packet.peer)
        recycle(q.net, number)
