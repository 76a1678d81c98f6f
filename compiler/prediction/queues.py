"""The cores of the timing model. Each follows its events for as long as it knows their times."""

from enum import IntEnum
from typing import NamedTuple

from compiler.prediction.agenda import NEVER
from grammars.languages.isa import DMA_QUEUE_DEPTH, SIGNAL_DEPTH
from grammars.target.machine import MAX_READS_IN_FLIGHT
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, record

DRAM = -1  # as a peer; DRAM port p is `DRAM - p`


class Action(IntEnum):
    COMPUTE, WAIT, WAIT_SIGNAL, READ, WRITE, SIGNAL, REPORT, ANSWER, CONFIGURE = range(9)


SETTINGS = record(
    **dict.fromkeys(("core_mhz", "noc_mhz", "flit_words", "packet_words"), "i8"),
    **dict.fromkeys(("reads_in_flight", "dram_latency", "config_words", "active"), "i8"),
    master="i8",
    configured="i8",  # cores, and words of the next one's configuration
    config_sent="i8",
    end="i8",
)
CORE = record(
    running="i8",
    cycle="i8",  # of its own clock
    next="i8",  # its events are [next, end), and then its report
    end="i8",
    issued="i8",  # counts of transfers
    started="i8",
    finished="i8",
    asked="i8",  # counts of read packets
    answered="i8",
    answered_at=("i8", (MAX_READS_IN_FLIGHT,)),
)
TRANSFER = record(
    **dict.fromkeys(("action", "peer", "issued_at", "finished_at"), "i8"),
    unsent="i8",  # words, of which a signal or a report counts one
    unfinished="i8",
)
SIGNALS = record(sent="i8", taken="i8", times=("i8", (SIGNAL_DEPTH,)))


class Queues(NamedTuple):
    settings: Record
    cores: Array
    actions: Array  # of the events, as are the next two
    amounts: Array
    peers: Array
    transfers: Array  # [core, slot]
    signals: Array  # [core, sender]


@jit
def _noc_time(settings: Record, core: Record) -> int:
    return int((core.cycle * settings.noc_mhz + settings.core_mhz - 1) // settings.core_mhz)


@jit
def wait_until(settings: Record, core: Record, time: int) -> None:
    """A core that has to wait goes on at the next edge of its clock."""
    if (time - 1) * settings.core_mhz >= core.cycle * settings.noc_mhz:
        core.cycle = (time * settings.core_mhz + settings.noc_mhz - 1) // settings.noc_mhz


@jit
def follow_events(q: Queues, index: int) -> None:
    """Run a core until it needs something that has not happened yet."""
    core, transfers = q.cores[index], q.transfers[index]
    while core.running and core.next <= core.end:
        action, amount, peer = Action.REPORT.value, 0, DRAM
        if core.next < core.end:
            action, amount, peer = q.actions[core.next], q.amounts[core.next], q.peers[core.next]
        if action == Action.COMPUTE:
            core.cycle += amount
        elif action == Action.WAIT_SIGNAL:
            box = q.signals[index, peer]
            if box.taken == box.sent:
                return
            wait_until(q.settings, core, box.times[box.taken % SIGNAL_DEPTH])
            box.taken += 1
        else:
            pending = amount if action == Action.WAIT else DMA_QUEUE_DEPTH - 1
            last = core.issued - pending - 1
            if core.finished <= last:
                return
            if last >= 0 and pending < DMA_QUEUE_DEPTH:
                wait_until(q.settings, core, transfers[last % DMA_QUEUE_DEPTH].finished_at)
            if action != Action.WAIT:
                new = transfers[core.issued % DMA_QUEUE_DEPTH]
                new.action, new.peer, new.issued_at = action, peer, _noc_time(q.settings, core)
                new.unsent = new.unfinished = max(amount, 1)
                core.issued += 1
        core.next += 1


@jit
def next_packet_at(q: Queues, index: int) -> int:
    """When a core has a packet of its own to send. Only a read may go before earlier answers."""
    core = q.cores[index]
    if core.started == core.issued:
        return NEVER
    transfer = q.transfers[index, core.started % DMA_QUEUE_DEPTH]
    awaited = core.asked - (q.settings.reads_in_flight if transfer.action == Action.READ else 1)
    if awaited >= core.answered:
        return NEVER
    return int(max(transfer.issued_at, core.answered_at[awaited % MAX_READS_IN_FLIGHT]))


@jit
def finish_packet(q: Queues, packet: Record, time: int) -> None:
    """An answer has arrived, or another packet has been sent. Transfers finish in order."""
    core, transfers = q.cores[packet.core], q.transfers[packet.core]
    if packet.action == Action.ANSWER:
        core.answered_at[core.answered % MAX_READS_IN_FLIGHT] = time
        core.answered += 1
    transfers[packet.ticket].unfinished -= packet.words
    while (
        core.finished < core.started and not transfers[core.finished % DMA_QUEUE_DEPTH].unfinished
    ):
        transfers[core.finished % DMA_QUEUE_DEPTH].finished_at = time
        core.finished += 1
