"""A core's network interface: it turns queued transfers into packets, first in, first out.

A read asks for a packet at a time, with up to `reads_in_flight` requests unanswered. Anything else
waits for those answers, and is finished when its last flit has been injected. Transfers finish in
order. Peers' reads are answered first.
"""

from grammars.languages.isa import DMA_QUEUE_DEPTH, SIGNAL_DEPTH
from grammars.languages.packets import NOTICE_FLITS, OVERHEAD_FLITS, REQUEST_FLITS, Kind
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.calendar import NONE
from runtime_sim.kernel.dma import move_words
from runtime_sim.kernel.fabric import Noc
from runtime_sim.kernel.hazards import is_inbound
from runtime_sim.kernel.noc import can_inject, inject
from runtime_sim.kernel.state import Fault, Machine, Op, Span, ceil_div, fail, trace


@jit
def data_flits(control: Record, words: int) -> int:
    return OVERHEAD_FLITS + ceil_div(words, control.flit_words)


@jit
def note_request(control: Record, holder: Record, asks: Array, packet: Record) -> None:
    """Buffer a read request at a core or a DRAM interface."""
    ask = asks[(holder.asks_first + holder.asks) & len(asks) - 1]
    ask.node, ask.words, ask.ticket = packet.source, packet.tag, packet.ticket
    ask.arrived = control.now
    holder.asks += 1


@jit
def answer(control: Record, noc: Noc, holder: Record, asks: Array) -> int:
    """Send the data for the oldest buffered request. Returns its words."""
    ask = asks[holder.asks_first]
    holder.asks_first = (holder.asks_first + 1) & len(asks) - 1
    holder.asks -= 1
    flits = data_flits(control, ask.words)
    inject(noc, holder.node, ask.node, flits, Kind.DATA, ask.words).ticket = ask.ticket
    return int(ask.words)


@jit
def _take_up(control: Record, core: Record, transfers: Array) -> None:
    """Begin the next transfer, with the queued loads from its port that are chained to it."""
    first = transfers[core.started % DMA_QUEUE_DEPTH]
    if core.started == core.finished:
        core.begun_at = control.now
    first.chained = 0
    while core.started + first.chained < core.issued:
        transfer = transfers[(core.started + first.chained) % DMA_QUEUE_DEPTH]
        if first.chained and (transfer.op != Op.DMA_LOAD or transfer.node != first.node):
            break
        first.chained += 1
        core.left += transfer.total
        if not transfer.chain:
            break
    first.missing = core.left


@jit
def _start_packet(control: Record, noc: Noc, core: Record, transfer: Record) -> None:
    words = min(core.left, control.packet_words)
    kind, flits, tag = Kind.WRITE, data_flits(control, words), words
    if is_inbound(transfer):
        kind, flits = Kind.READ, REQUEST_FLITS
        core.unanswered += 1
    else:
        core.sending = words
    if transfer.op >= Op.SIGNAL:
        kind = Kind.SIGNAL if transfer.op == Op.SIGNAL else Kind.DONE
        flits, tag = NOTICE_FLITS, transfer.stamp
    packet = inject(noc, core.node, transfer.node, flits, kind, tag)
    packet.ticket = core.started
    if transfer.op == Op.DMA_STORE:
        packet.hold = flits - OVERHEAD_FLITS  # the payload waits for the DRAM bus
    core.left -= words
    if not core.left:
        core.started += transfer.chained


@jit
def serve(control: Record, noc: Noc, core: Record, transfers: Array, asks: Array) -> None:
    """Start the next packet, if there is one and the port is free."""
    if not can_inject(noc, core.node):
        return
    if core.asks:
        core.sram_loads += answer(control, noc, core, asks)
    elif core.started < core.issued:
        transfer = transfers[core.started % DMA_QUEUE_DEPTH]
        if core.unanswered < (control.reads_in_flight if is_inbound(transfer) else 1):
            if not core.left:
                _take_up(control, core, transfers)
            _start_packet(control, noc, core, transfer)


@jit
def note_sent(core: Record, transfers: Array) -> None:
    """The last flit of a packet has left the core."""
    if core.sending != NONE:
        transfers[core.finished % DMA_QUEUE_DEPTH].missing -= core.sending
        core.sram_loads += core.sending
        core.sending = NONE


@jit
def note_answer(core: Record, transfers: Array, packet: Record) -> None:
    transfers[packet.ticket % DMA_QUEUE_DEPTH].missing -= packet.tag
    core.sram_stores += packet.tag
    core.unanswered -= 1


@jit
def finish_transfers(machine: Machine, core: Record) -> bool:
    """Finish the oldest transfers whose words have all moved. Returns whether there was one."""
    control, transfers, before = machine.control, machine.transfers[core.index], core.finished
    while core.finished < core.started and core.sending == NONE:
        first = transfers[core.finished % DMA_QUEUE_DEPTH]
        if first.missing:
            break
        if first.total:
            span = Span.DMA_IN if is_inbound(first) else Span.DMA_OUT
            trace(control, machine.events, span, core.index, core.begun_at, control.now)
        core.begun_at = control.now
        for number in range(core.finished, core.finished + first.chained * control.arithmetic):
            move_words(machine, core, transfers[number % DMA_QUEUE_DEPTH])
        core.finished += first.chained
    return bool(core.finished > before)


@jit
def receive_from_peer(
    machine: Machine, core: Record, packet: Record, peer: int, asks: Array
) -> None:
    core.active = 1
    if packet.kind == Kind.READ:
        note_request(machine.control, core, asks, packet)
    elif packet.kind == Kind.WRITE:
        core.sram_stores += packet.tag
    else:
        mailbox = machine.mailboxes[core.index, peer]
        if mailbox.received - mailbox.taken == SIGNAL_DEPTH:
            fail(machine.control, machine.cores[peer], Fault.SIGNALS, core.index, 0)
        mailbox.stamps[mailbox.received % SIGNAL_DEPTH] = packet.tag
        mailbox.received += 1
