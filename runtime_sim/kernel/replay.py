"""The NoC alone, driven by a list of packets."""

from grammars.tooling.arrays import Array
from grammars.tooling.jit import jit, kernel, record
from runtime_sim.kernel.noc import Noc, advance, can_inject, inject, recycle
from runtime_sim.kernel.state import NEVER

# Packets are sorted by source, then by creation. A source's cursor walks its own run of them.
OFFER = record(created="i8", source="i4", destination="i4", flits="i8", delivered="i8")
CURSOR = record(next="i8", end="i8")


@jit
def _offer_due_packets(noc: Noc, offers: Array, cursors: Array, now: int) -> int:
    """Inject what is due. Returns the next cycle at which an idle source has a packet."""
    due = NEVER
    for node in range(len(cursors)):
        cursor = cursors[node]
        if cursor.next < cursor.end and can_inject(noc, node):
            offer = offers[cursor.next]
            if offer.created <= now:
                inject(noc, node, offer.destination, offer.flits, 0, cursor.next)
                cursor.next += 1
            else:
                due = min(due, offer.created)
    return due


@kernel("the NoC")
def replay(noc: Noc, offers: Array, cursors: Array, now: int, until: int) -> None:
    """Run the cycles from `now` up to `until`, noting when each packet's tail is delivered."""
    due = now
    while now < until:
        if now >= due:
            due = _offer_due_packets(noc, offers, cursors, now)
        if noc.fabric.in_flight == 0:
            now = due
            continue
        advance(noc, now)
        now += 1
        for position in range(noc.fabric.arrived):
            offers[noc.packets[noc.arrived[position]].tag].delivered = now
            recycle(noc, noc.arrived[position])
        if noc.fabric.sent:
            due = now
