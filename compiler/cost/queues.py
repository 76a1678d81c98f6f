"""The compiler's timing model: packets queueing for links and for the DRAM bus.

It moves whole packets, not flits. All times are in NoC cycles.
"""

from enum import IntEnum
from typing import NamedTuple

from compiler.cost.links import (
    Links,
    goes_first,
    merge_path,
    occupy,
    rotate_priorities,
    routers,
    send,
)
from grammars.arrays import Array
from grammars.isa import DMA_QUEUE_DEPTH, SIGNAL_DEPTH
from grammars.jit import Record, jit, kernel, record
from grammars.packets import NOTICE_FLITS, OVERHEAD_FLITS, REQUEST_FLITS

DRAM = -1  # as a peer
NEVER = 1e30


class Action(IntEnum):
    COMPUTE, WAIT, WAIT_SIGNAL, READ, WRITE, SIGNAL, REPORT = range(7)


class Phase(IntEnum):
    """What a core's DMANI does at its `due` time."""

    SEND, BE_ANSWERED, AT_DRAM_PORT, IN_READ_QUEUE = range(4)


SETTINGS = record(
    **dict.fromkeys(("master", "dram", "flit_words", "packet_words"), "i8"),
    **dict.fromkeys(("ratio", "core_pace", "dram_pace"), "f8"),
    **dict.fromkeys(("dram_due", "bus_free", "port_free", "end"), "f8"),
)
CORE = record(
    **dict.fromkeys(("node", "next", "end", "issued", "finished", "phase", "left", "words"), "i8"),
    **dict.fromkeys(("time", "due", "free", "arrives"), "f8"),
)
TRANSFER = record(action="i8", words="i8", peer="i8", issued="f8", finished="f8")
SIGNALS = record(sent="i8", taken="i8", times=("f8", (SIGNAL_DEPTH,)))


class Queues(NamedTuple):
    settings: Record
    cores: Array
    events: Array  # [action, amount or peer][event]
    transfers: Array  # [core, slot]
    signals: Array  # [core, sender]
    paths: Array  # [core], to the DRAM
    net: Links


@jit
def _payload(settings: Record, words: int) -> int:
    return int((words + settings.flit_words - 1) // settings.flit_words)


@jit
def _run_core(q: Queues, index: int) -> None:
    """Follow a core's events until one needs something that has not happened yet."""
    core, ratio = q.cores[index], q.settings.ratio
    while core.next < core.end:
        action, amount, peer = (
            q.events[0, core.next],
            q.events[1, core.next],
            q.events[2, core.next],
        )
        if action == Action.COMPUTE:
            core.time += amount * ratio
        elif action == Action.WAIT_SIGNAL:
            box = q.signals[index, peer]
            if box.taken == box.sent:
                break
            core.time = max(core.time, box.times[box.taken % SIGNAL_DEPTH])
            box.taken += 1
        else:
            needed = core.issued - (amount if action == Action.WAIT else DMA_QUEUE_DEPTH - 1)
            if core.finished < needed:
                break
            if needed > 0:
                core.time = max(
                    core.time, q.transfers[index, (needed - 1) % DMA_QUEUE_DEPTH].finished
                )
            if action != Action.WAIT:
                new = q.transfers[index, core.issued % DMA_QUEUE_DEPTH]
                new.action, new.words, new.peer, new.issued = action, amount, peer, core.time
                core.issued += 1
        core.next += 1
    if core.phase == Phase.SEND and core.due == NEVER and core.finished < core.issued:
        transfer = q.transfers[index, core.finished % DMA_QUEUE_DEPTH]
        core.left, core.due = transfer.words, max(core.free, transfer.issued)


@jit
def _packet_done(q: Queues, index: int, time: float) -> None:
    core = q.cores[index]
    core.phase, core.free, core.due = Phase.SEND, time, time
    core.left -= core.words
    if core.left == 0:
        q.transfers[index, core.finished % DMA_QUEUE_DEPTH].finished = time
        core.finished += 1
        core.due = NEVER
        _run_core(q, index)


@jit
def _is_writing(q: Queues, index: int) -> bool:
    """Whether a core's write waits for the DRAM interface."""
    core = q.cores[index]
    if core.phase != Phase.AT_DRAM_PORT:
        return False
    return bool(q.transfers[index, core.finished % DMA_QUEUE_DEPTH].action == Action.WRITE)


@jit
def _step_dmani(q: Queues, index: int) -> None:
    settings, core = q.settings, q.cores[index]
    transfer, now = q.transfers[index, core.finished % DMA_QUEUE_DEPTH], core.due
    core.words = min(core.left, settings.packet_words)
    cycles = (OVERHEAD_FLITS + _payload(settings, core.words)) * settings.core_pace
    if transfer.peer == DRAM and transfer.action != Action.REPORT:
        core.arrives = (
            now
            + 1
            + (routers(q.net.fabric, core.node, settings.dram) - 1) * (q.net.fabric.setup + 1)
        )
        core.phase, core.due, core.free = Phase.AT_DRAM_PORT, NEVER, now + cycles
        settings.dram_due = min(settings.dram_due, max(core.arrives, settings.bus_free))
        return
    source = core.node
    destination = (
        settings.master if transfer.action == Action.REPORT else q.cores[transfer.peer].node
    )
    if core.phase == Phase.BE_ANSWERED:
        if _is_writing(q, transfer.peer):  # the answer is stuck behind the peer's own write
            core.due = max(now, settings.dram_due) + 1
            return
        source, destination = destination, source
    elif transfer.action != Action.WRITE:
        cycles = REQUEST_FLITS if transfer.action == Action.READ else NOTICE_FLITS
    sent, arrives = send(q.net, source, destination, cycles, now)
    settings.end = max(settings.end, arrives)
    if transfer.action == Action.READ and core.phase == Phase.SEND:
        core.phase, core.due = Phase.BE_ANSWERED, arrives
        return
    if transfer.action == Action.SIGNAL:
        box = q.signals[transfer.peer, index]
        box.times[box.sent % SIGNAL_DEPTH] = arrives
        box.sent += 1
        _run_core(q, transfer.peer)
    _packet_done(q, index, arrives if transfer.action == Action.READ else sent)


@jit
def _next_at_port(q: Queues) -> int:
    """The packet that the DRAM interface's port takes next, or -1.

    Of those that wait when it comes free, the routers' rotating priorities pick one. That
    favours near cores, since a far one shares its turn with more rivals.
    """
    found, port_free = -1, q.settings.port_free
    for index in range(len(q.cores)):
        if q.cores[index].phase != Phase.AT_DRAM_PORT:
            continue
        if found < 0:
            found = index
        elif max(q.cores[index].arrives, q.cores[found].arrives) <= port_free:
            found = index if goes_first(q.net, q.paths[index], q.paths[found]) else found
        elif q.cores[index].arrives < q.cores[found].arrives:
            found = index
    return found


@jit
def _oldest_read(q: Queues) -> int:
    found = -1
    for index in range(len(q.cores)):
        core = q.cores[index]
        if core.phase == Phase.IN_READ_QUEUE and (
            found < 0 or core.arrives < q.cores[found].arrives
        ):
            found = index
    return found


@jit
def _step_dram(q: Queues) -> None:
    """The bus is free: let requests in through the one port, then serve a write or else a read."""
    settings, fabric = q.settings, q.net.fabric
    now, settings.dram_due = settings.dram_due, NEVER
    pace = max(settings.dram_pace, settings.core_pace)
    while True:
        index = _next_at_port(q)
        if index < 0:
            break
        core = q.cores[index]
        writes = _is_writing(q, index)
        inside = max(core.arrives, settings.port_free) + fabric.setup
        inside += (OVERHEAD_FLITS if writes else REQUEST_FLITS) * settings.dram_pace
        if inside > now:
            settings.dram_due = inside
            break
        hops = routers(fabric, core.node, settings.dram)
        rotate_priorities(q.net, q.paths[index], hops)
        if writes:
            done = now + _payload(settings, core.words) * pace
            settings.dram_due = settings.bus_free = settings.port_free = done
            settings.end = max(settings.end, done)
            occupy(q.net, core.node, q.paths[index], hops, done)
            _packet_done(q, index, max(core.free, done - hops * fabric.depth))
            return
        core.phase, core.arrives, settings.port_free = Phase.IN_READ_QUEUE, inside, inside
    index = _oldest_read(q)
    if index >= 0:
        core = q.cores[index]
        cycles = (OVERHEAD_FLITS + _payload(settings, core.words)) * pace
        sent, arrives = send(q.net, settings.dram, core.node, cycles, now)
        settings.dram_due = settings.bus_free = sent
        _packet_done(q, index, arrives)


@kernel("the timing model")
def run_queues(q: Queues, active: int) -> None:
    """Play all events. `settings.end` is then when the last packet arrived."""
    for index in range(active):
        merge_path(q.net.fabric, q.cores[index].node, q.settings.dram, q.paths[index])
        _run_core(q, index)
    while True:
        first, due = DRAM, q.settings.dram_due
        for index in range(active):
            if q.cores[index].due < due:
                first, due = index, q.cores[index].due
        if due == NEVER:
            return
        if first == DRAM:
            _step_dram(q)
        else:
            _step_dmani(q, first)
