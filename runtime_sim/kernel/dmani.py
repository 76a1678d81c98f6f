"""A core's network interface: it turns queued transfers into packets, first in, first out.

A read asks for one packet at a time, since the DRAM interface buffers one request for each core.
A write is finished when its last flit has been injected. Peers' reads are answered first.
"""

from grammars.languages.isa import DMA_QUEUE_DEPTH, SIGNAL_DEPTH
from grammars.languages.packets import NOTICE_FLITS, OVERHEAD_FLITS, REQUEST_FLITS, Kind
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.dma import move_words
from runtime_sim.kernel.hazards import is_inbound
from runtime_sim.kernel.noc import Noc, can_inject, inject
from runtime_sim.kernel.state import Fault, Machine, Op, Span, ceil_div, fail, trace


@jit
def data_flits(control: Record, words: int) -> int:
    return OVERHEAD_FLITS + ceil_div(words, control.flit_words)


@jit
def _take_up(control: Record, core: Record, transfers: Array) -> None:
    """Begin the next transfer, with the queued loads that are chained to it."""
    core.begun_at = control.now
    while core.finished + core.chained < core.issued:
        transfer = transfers[(core.finished + core.chained) % DMA_QUEUE_DEPTH]
        if core.chained and transfer.op != Op.DMA_LOAD:
            break
        core.chained += 1
        core.left += transfer.total
        if not transfer.chain:
            break


@jit
def _start_packet(control: Record, noc: Noc, core: Record, transfer: Record) -> None:
    words = core.packet_words = min(core.left, control.packet_words)
    kind, flits, tag = Kind.WRITE, data_flits(control, words), words
    if is_inbound(transfer):
        kind, flits = Kind.READ, REQUEST_FLITS
    elif transfer.op >= Op.SIGNAL:
        kind = Kind.SIGNAL if transfer.op == Op.SIGNAL else Kind.DONE
        flits, tag = NOTICE_FLITS, transfer.stamp
    core.expects_data, core.sends = kind == Kind.READ, kind != Kind.READ
    packet = inject(noc, core.node, transfer.node, flits, kind, tag)
    if transfer.op == Op.DMA_STORE:
        packet.hold = flits - OVERHEAD_FLITS  # the payload waits for the DRAM bus


@jit
def serve(control: Record, noc: Noc, core: Record, transfers: Array, asks: Array) -> None:
    """Start the next packet, if there is one and the port is free."""
    if not can_inject(noc, core.node):
        return
    if core.asks:
        ask = asks[core.asks_first]
        core.asks_first = (core.asks_first + 1) % len(asks)
        core.asks -= 1
        core.sram_loads += ask.words
        inject(noc, core.node, ask.node, data_flits(control, ask.words), Kind.DATA, ask.words)
    elif core.finished < core.issued and not core.expects_data:
        if not core.chained:
            _take_up(control, core, transfers)
        _start_packet(control, noc, core, transfers[core.finished % DMA_QUEUE_DEPTH])


@jit
def finish_packet(machine: Machine, core: Record) -> bool:
    """The current packet was received or sent. Returns whether that finished its transfer."""
    control = machine.control
    transfer = machine.transfers[core.index, core.finished % DMA_QUEUE_DEPTH]
    core.expects_data = core.sends = 0
    core.left -= core.packet_words
    if is_inbound(transfer):
        core.sram_stores += core.packet_words
    else:
        core.sram_loads += core.packet_words
    if core.left:
        return False
    if transfer.total:
        span = Span.DMA_IN if is_inbound(transfer) else Span.DMA_OUT
        trace(control, machine.events, span, core.index, core.begun_at, control.now)
    for number in range(core.finished, core.finished + core.chained):
        if control.arithmetic:
            move_words(machine, core, machine.transfers[core.index, number % DMA_QUEUE_DEPTH])
    core.finished += core.chained
    core.chained = 0
    return True


@jit
def receive_from_peer(
    machine: Machine, core: Record, packet: Record, peer: int, asks: Array
) -> None:
    core.active = 1
    if packet.kind == Kind.READ:
        ask = asks[(core.asks_first + core.asks) % len(asks)]
        ask.node, ask.words = packet.source, packet.tag
        core.asks += 1
    elif packet.kind == Kind.WRITE:
        core.sram_stores += packet.tag
    else:
        mailbox = machine.mailboxes[core.index, peer]
        if mailbox.received - mailbox.taken == SIGNAL_DEPTH:
            fail(machine.control, machine.cores[peer], Fault.SIGNALS, core.index, 0)
        mailbox.stamps[mailbox.received % SIGNAL_DEPTH] = packet.tag
        mailbox.received += 1
