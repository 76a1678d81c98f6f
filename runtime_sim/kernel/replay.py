"""The NoC alone, driven by a list of packets."""

from grammars.tooling.arrays import Array
from grammars.tooling.jit import kernel, record
from runtime_sim.kernel.fabric import PORTS, SINK, Noc
from runtime_sim.kernel.noc import advance, collect, inject, set_alarm

# Packets are sorted by source, then by creation. A source's cursor walks its own run of them.
OFFER = record(created="i8", source="i4", destination="i4", flits="i8", delivered="i8")
CURSOR = record(next="i8", end="i8")


@kernel("the NoC")
def replay(noc: Noc, offers: Array, cursors: Array, until: int, work: int) -> bool:
    """Go on, noting when each packet's tail is delivered.

    Returns False after `work`, and True at cycle `until` or when every packet has arrived.
    """
    fabric, wheel = noc.fabric, noc.wheel
    fabric.work = 0
    while fabric.work < work:
        advance(noc, until)
        if not fabric.notices:
            return True
        for position in range(fabric.notices):
            node, side = divmod(noc.notices[position], PORTS)
            cursor = cursors[node]
            if side == SINK:
                offers[collect(noc, node).tag].delivered = wheel.now
            elif cursor.next < cursor.end:
                offer = offers[cursor.next]
                if offer.created > wheel.now:
                    set_alarm(noc, node, offer.created)
                else:
                    inject(noc, node, offer.destination, offer.flits, 0, cursor.next)
                    cursor.next += 1
    return False
