"""The state of the timing model's network. Times are NoC cycles.

A time with a fraction lies in the cycle that it rounds down to. The fraction is what a slow
interface carries over to its next flit.
"""

from typing import NamedTuple

import numpy as np

from compiler.prediction.agenda import NONE, new_agenda
from grammars.target.machine import TICKS, Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, new_record, record

# Numbered from `node * SIDES`: a router's buffers by where they are filled from, and its links by
# where they lead. The node's interface counts as one more buffer, with a link into LOCAL.
EAST, WEST, NORTH, SOUTH, LOCAL, INTERFACE = range(6)
SIDES = 8

MESH = record(
    **dict.fromkeys(("setup", "hermes", "depth", "free_packet", "stirred", "news"), "i8"),
    link_pace="f8",  # cycles for each flit
)
BUFFER = record(
    head="i8",  # the packet at the front, until it is known when its tail leaves
    link="i8",  # which that packet wants or has
    asks_at="i8",
    first="i8",  # the packets behind it
    last="i8",
    waiter="i8",  # the packet that is coming in and needs more room
    entered="i8",  # flits are numbered as they enter
    start="i8",  # the packet that won a link last has the flits [start, end)
    end="i8",
    known="i8",  # the first flit of which it is not known when it leaves
    tail="f8",  # when flit `end - 1` leaves, as far as is known
    pace="f8",  # and the cycles between the flits before it
    least_pace="f8",
    ready="f8",  # for another header, after a slow interface has had its time
)
LINK = record(free_at="i8", askers="i8", priority="i8", into="i8")
ROUTER = record(x="i8", y="i8", pace="f8", checked_at="i8", pointer="i8")
PACKET = record(
    **dict.fromkeys(("action", "core", "words", "ticket"), "i8"),  # for the interfaces
    **dict.fromkeys(("source", "destination", "flits", "needs_bus", "stage", "next"), "i8"),
    front="i8",  # the buffers whose links it holds: the first, the last, and how many
    rear="i8",
    span="i8",
    place="i8",  # the number of its header in the buffer that it entered last
    time="f8",  # of the header's latest move
    tail="f8",  # of the tail's
    tail_pace="f8",
)
NEWS = record(what="i8", packet="i8", time="i8")


class Network(NamedTuple):
    mesh: Record
    routers: Array
    buffers: Array
    links: Array
    packets: Array
    stirred: Array  # packets that may be able to go on
    news: Array  # for the interfaces
    clock: Record
    agenda: Array  # its subjects are the links


def build_network(target: Target) -> Network:
    noc, width, nodes = target.noc, target.mesh.width, target.mesh.width * target.mesh.height
    count, link_pace = nodes * SIDES, noc.link_flit_cycles
    routers = np.zeros(nodes, ROUTER)
    routers["y"], routers["x"] = np.divmod(np.arange(nodes), width)
    routers["pace"] = target.dmani_flit_cycles
    routers["pace"][[target.mesh.node(at) for at in target.dram_positions]] = (
        target.dram_flit_cycles
    )
    routers["pace"][target.mesh.node(target.mesh.master)] = 1
    routers["pace"] = np.round(routers["pace"] * TICKS) / TICKS
    buffers, links = np.zeros(count, BUFFER), np.zeros(count, LINK)
    buffers["head"] = buffers["first"] = buffers["waiter"] = links["into"] = NONE
    buffers["least_pace"] = link_pace
    buffers["least_pace"][INTERFACE::SIDES] = np.maximum(routers["pace"], link_pace)
    ways = {EAST: (1, WEST), WEST: (-1, EAST), NORTH: (-width, SOUTH), SOUTH: (width, NORTH)}
    for side, (step, facing) in (ways | {INTERFACE: (0, LOCAL)}).items():
        links["into"][side::SIDES] = (np.arange(nodes) + step) * SIDES + facing
    packets = np.empty(count * (noc.buffer_flits + 1) + nodes * noc.reads_in_flight, PACKET)
    packets["next"] = np.arange(1, len(packets) + 1)
    mesh = new_record(
        MESH,
        setup=noc.setup_cycles,
        hermes=noc.router == "hermes",
        depth=noc.buffer_flits,
        link_pace=link_pace,
    )
    lists = np.zeros(count, np.int64), np.zeros(2 * count, NEWS)
    return Network(mesh, routers, buffers, links, packets, *lists, *new_agenda(count))
