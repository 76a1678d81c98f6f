"""A DRAM interface: one bus, held for a packet at a time. Writes go first, reads in order.

A read waits out the latency without the bus.
"""

from grammars.languages.packets import Kind
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.calendar import NONE
from runtime_sim.kernel.dmani import answer, note_request
from runtime_sim.kernel.fabric import Noc
from runtime_sim.kernel.noc import is_held, resume, set_alarm
from runtime_sim.kernel.state import Span, trace


@jit
def grant_bus(control: Record, noc: Noc, port: Record, requests: Array) -> None:
    """Give a free bus to a write that waits at the port, or else to the oldest read."""
    if port.bus != NONE:
        return
    port.bus_since = control.now
    if is_held(noc, port.node):
        resume(noc, port.node)
        port.bus = Span.DRAM_WRITE
    elif port.asks:
        ready_at = requests[port.asks_first].arrived + control.dram_latency
        if ready_at > control.now:
            set_alarm(noc, port.node, ready_at)
        else:
            port.loads += answer(control, noc, port, requests)
            port.bus = Span.DRAM_READ


@jit
def release_bus(control: Record, port: Record, events: Array) -> None:
    port.busy += control.now - port.bus_since
    trace(control, events, port.bus, -1 - port.index, port.bus_since, control.now)
    port.bus = NONE


@jit
def receive(control: Record, port: Record, packet: Record, requests: Array, events: Array) -> None:
    if packet.kind == Kind.READ:
        note_request(control, port, requests, packet)
    else:
        port.stores += packet.tag
        release_bus(control, port, events)
