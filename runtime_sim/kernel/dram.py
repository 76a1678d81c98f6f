"""The DRAM interface: one bus, held for a packet at a time. Writes go first, reads in order."""

from grammars.languages.packets import Kind
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.dmani import data_flits
from runtime_sim.kernel.noc import LOCAL, NONE, PORTS, Noc, inject
from runtime_sim.kernel.state import Span, trace


@jit
def grant_bus(control: Record, noc: Noc, reads: Array) -> None:
    """Give the free bus to a write that waits at the port, or else to the oldest read."""
    entering = noc.outputs[control.dram_node * PORTS + LOCAL].owner
    if entering != NONE and noc.ports[entering].remaining == noc.ports[entering].hold:
        port = noc.ports[entering]
        port.hold = 0
        control.bus, control.bus_since = Span.DRAM_WRITE, control.now
    elif control.reads:
        read = reads[control.reads_first]
        control.reads_first = (control.reads_first + 1) % len(reads)
        control.reads -= 1
        control.dram_loads += read.words
        flits = data_flits(control, read.words)
        inject(noc, control.dram_node, read.node, flits, Kind.DATA, read.words)
        control.bus, control.bus_since = Span.DRAM_READ, control.now


@jit
def release_bus(control: Record, events: Array) -> None:
    control.dram_busy += control.now - control.bus_since
    trace(control, events, control.bus, NONE, control.bus_since, control.now)
    control.bus = NONE


@jit
def receive(control: Record, packet: Record, reads: Array, events: Array) -> None:
    if packet.kind == Kind.READ:
        read = reads[(control.reads_first + control.reads) % len(reads)]
        read.node, read.words = packet.source, packet.tag
        control.reads += 1
    else:
        control.dram_stores += packet.tag
        release_bus(control, events)
