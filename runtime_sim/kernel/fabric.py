"""What the network holds: routers' input ports and outputs, and the packets in flight."""

from typing import NamedTuple

import numpy as np

from grammars.target.machine import TICKS, Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, new_record, record
from runtime_sim.kernel.calendar import NEVER, NONE, new_calendar

# A node's numbers, counted from `node * PORTS`. The first five are its router's inputs, and also
# its outputs. The rest belong to its interface: the two ends of a packet's path, and a timer.
EAST, WEST, NORTH, SOUTH, LOCAL, SOURCE, SINK, ALARM = range(8)
PORTS = 8
DIRECTIONS = ("east", "west", "north", "south", "local")

PORT = record(
    entered="i8",  # the flits whose cycle of entry is known, and of exit
    left="i8",
    remaining="i8",  # flits of the connected packet whose exit is not known yet
    hold="i8",  # the packet pauses while `remaining` equals this
    ready_at="i8",  # the connection moves nothing before this cycle
    downstream="i8",
    feeder="i8",  # the port that is connected to this one's buffer
    pace="i8",
    paced_until="i8",
    packet="i8",  # the one at the front
    length="i8",
    output="i8",
    front_at="i8",  # when it came to the front; or when the last one had gone
    first="i8",  # the packets behind it
    last="i8",
    packets="i8",  # monitors, as are the next two
    passed="i8",
    stalled="i8",
)
OUTPUT = record(owner="i8", free_at="i8", requests="i8", priority="i8", downstream="i8")
NODE = record(
    x="i8",
    y="i8",
    pace="i8",
    idle_at="i8",  # the controller of a HERMES router, as is the next
    pointer="i8",
)
PACKET = record(
    **dict.fromkeys(("kind", "source", "destination", "flits", "hold", "next"), "i8"),
    tag="i8",  # these two are the endpoints' own
    ticket="i8",
)
FABRIC = record(
    **dict.fromkeys(("depth", "setup", "hermes", "ring_mask", "free_packet"), "i8"),
    movable="i8",  # the lengths of the two lists in Noc
    notices="i8",
    work="i8",  # stretches of flits moved so far
)


class Noc(NamedTuple):
    fabric: Record
    nodes: Array
    ports: Array
    outputs: Array
    rings: Array  # [port, flit]: the cycle after a flit's entry, and later the one after its exit
    packets: Array
    wheel: Record
    entries: Array  # of the calendar
    movable: Array  # ports that may be able to move flits
    notices: Array  # each SOURCE, SINK and ALARM that has something to tell in this cycle


def build_noc(target: Target) -> Noc:
    """An empty network, in which every node's alarm is set for cycle 0."""
    noc, width, count = target.noc, target.mesh.width, target.mesh.width * target.mesh.height
    nodes = np.zeros(count, NODE)
    nodes["y"], nodes["x"] = np.divmod(np.arange(count), width)
    nodes["pace"] = TICKS
    ports = np.zeros(count * PORTS, PORT)
    ports["feeder"] = ports["packet"] = ports["first"] = NONE
    ports["left"][SINK::PORTS] = NEVER  # so that it always has room
    outputs = np.zeros(count * PORTS, OUTPUT)
    outputs["owner"] = NONE
    links = ((EAST, WEST, 1), (WEST, EAST, -1), (NORTH, SOUTH, -width), (SOUTH, NORTH, width))
    for direction, facing, offset in (*links, (LOCAL, SINK, 0)):
        outputs["downstream"][direction::PORTS] = (np.arange(count) + offset) * PORTS + facing
    ring = 1 << (noc.buffer_flits - 1).bit_length()
    packets = np.zeros(count * (len(DIRECTIONS) * (noc.buffer_flits + 1) + 2), PACKET)
    packets["next"] = np.arange(1, len(packets) + 1)
    fabric = new_record(
        FABRIC,
        depth=noc.buffer_flits,
        setup=noc.header_cycles,
        hermes=noc.router == "hermes",
        ring_mask=ring - 1,
    )
    rings = np.zeros((len(ports), ring), np.int64)
    lists = (np.zeros(2 * len(ports), np.int64) for _ in range(2))
    calendar = new_calendar(len(ports), np.arange(ALARM, len(ports), PORTS))
    return Noc(fabric, nodes, ports, outputs, rings, packets, *calendar, *lists)


@jit
def mark_movable(fabric: Record, movable: Array, index: int) -> None:
    movable[fabric.movable] = index
    fabric.movable += 1
