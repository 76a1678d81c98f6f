"""A DRAM interface: one bus, held for a packet at a time. Writes go first, reads in order.

A read waits out the latency without the bus. With several interfaces, an answer that the network
holds up waits in a buffer and frees the bus. Otherwise two interfaces could deadlock, each with
its answer stuck behind a write that wants the other's bus.
"""

from grammars.languages.packets import Kind
from grammars.target.machine import TICKS
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.calendar import NEVER, NONE
from runtime_sim.kernel.dmani import answer, data_flits, note_request
from runtime_sim.kernel.fabric import Noc
from runtime_sim.kernel.noc import can_inject, is_held, resume, set_alarm
from runtime_sim.kernel.state import Span, trace


@jit
def _release_bus(control: Record, port: Record, events: Array) -> None:
    port.busy += control.now - port.bus_since
    trace(control, events, port.bus, -1 - port.index, port.bus_since, control.now)
    port.bus = NONE


@jit
def _start_read(control: Record, noc: Noc, port: Record, requests: Array) -> None:
    words = answer(control, noc, port, requests)
    port.bus = Span.DRAM_READ
    port.loads += words
    if port.read_until != NEVER:
        last_flit = (data_flits(control, words) - 1) * noc.nodes[port.node].pace // TICKS
        port.read_until = control.now + last_flit + 1
        set_alarm(noc, port.node, port.read_until)


@jit
def grant_bus(control: Record, noc: Noc, port: Record, requests: Array, events: Array) -> None:
    """Give a free bus to a write that waits at the port, or else to the oldest read."""
    if port.bus == Span.DRAM_READ and (
        control.now >= port.read_until or can_inject(noc, port.node)
    ):
        _release_bus(control, port, events)
    if port.bus != NONE:
        return
    port.bus_since = control.now
    if is_held(noc, port.node):
        resume(noc, port.node)
        port.bus = Span.DRAM_WRITE
    elif port.asks and can_inject(noc, port.node):
        ready_at = requests[port.asks_first].arrived + control.dram_latency
        if ready_at > control.now:
            set_alarm(noc, port.node, ready_at)
        else:
            _start_read(control, noc, port, requests)


@jit
def receive(control: Record, port: Record, packet: Record, requests: Array, events: Array) -> None:
    if packet.kind == Kind.READ:
        note_request(control, port, requests, packet)
    else:
        port.stores += packet.tag
        _release_bus(control, port, events)
