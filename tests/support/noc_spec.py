"""The NoC's executable specification: every flit, buffer and credit, cycle by cycle.

In each cycle, a free output goes to the first input in its priority order whose front flit is a
header for it, and that input drops to last. The connection is ready `setup` cycles later. Then
each ready connection with a flit and a credit moves one flit. Flits and credits that are sent in
one cycle arrive for the next. A tail frees its output.
"""

from collections import deque, namedtuple

Flit = namedtuple("Flit", "packet destination is_tail")

SIDES = ("east", "west", "north", "south", "local")
STEPS = {"east": (1, 0), "west": (-1, 0), "north": (0, -1), "south": (0, 1)}
FACING = {"east": "west", "west": "east", "north": "south", "south": "north"}


def xy_route(here, there):
    if there[0] != here[0]:
        return "east" if there[0] > here[0] else "west"
    if there[1] != here[1]:
        return "south" if there[1] > here[1] else "north"
    return "local"


class Mesh:
    def __init__(self, width, height, depth, setup):
        self.nodes = [(x, y) for y in range(height) for x in range(width)]
        self.depth, self.setup, self.now = depth, setup, 0
        ports = [(node, side) for node in self.nodes for side in SIDES]
        self.buffers = {port: deque() for port in ports}
        self.credits = dict.fromkeys(ports, depth)  # held by whoever sends into that buffer
        self.priority = {output: deque(SIDES) for output in ports}
        self.connections = {}  # output: (input side, first cycle in which it can move a flit)
        self.sources = {node: deque() for node in self.nodes}
        self.delivered = {}
        self.offered_flits = self.delivered_flits = 0

    def offer(self, packet, source, destination, flits):
        there = self.nodes[destination]
        self.sources[self.nodes[source]] += [
            Flit(packet, there, i == flits - 1) for i in range(flits)
        ]
        self.offered_flits += flits

    def _arbitrate(self, node):
        connected = {
            self.connections[node, out][0] for out in SIDES if (node, out) in self.connections
        }
        for out in SIDES:
            order = self.priority[node, out]
            for side in list(order):
                buffer = self.buffers[node, side]
                asks = (
                    buffer
                    and side not in connected
                    and xy_route(node, buffer[0].destination) == out
                )
                if asks and (node, out) not in self.connections:
                    self.connections[node, out] = (side, self.now + self.setup)
                    order.rotate(-1 - order.index(side))

    def step(self):
        for node in self.nodes:
            self._arbitrate(node)
        arriving, returning = [], []
        for (node, out), (side, ready) in list(self.connections.items()):
            step = STEPS.get(out)
            below = step and ((node[0] + step[0], node[1] + step[1]), FACING[out])
            if (
                self.now < ready
                or not self.buffers[node, side]
                or (below and not self.credits[below])
            ):
                continue
            flit = self.buffers[node, side].popleft()
            returning.append((node, side))
            if below:
                arriving.append((below, flit))
            else:
                self.delivered_flits += 1
            if flit.is_tail:
                del self.connections[node, out]
                if not below:
                    self.delivered[flit.packet] = self.now + 1
        for node, source in self.sources.items():
            if source and self.credits[node, "local"]:
                arriving.append(((node, "local"), source.popleft()))
        for port, flit in arriving:
            self.credits[port] -= 1
            self.buffers[port].append(flit)
        for port in returning:
            self.credits[port] += 1
        self.now += 1

    def check_conservation(self):
        for port, buffer in self.buffers.items():
            assert self.credits[port] >= 0
            assert self.credits[port] + len(buffer) == self.depth
        held = sum(map(len, (*self.buffers.values(), *self.sources.values())))
        assert held + self.delivered_flits == self.offered_flits


class HermesMesh(Mesh):
    """Each router has one controller: it is idle, picks an input, or checks that one's output."""

    def __init__(self, width, height, depth, setup):
        super().__init__(width, height, depth, setup)
        self.doing = dict.fromkeys(self.nodes, ("idle", 0))  # and from which cycle
        self.pointer = dict.fromkeys(self.nodes, "east")
        self.at_front = {node: [] for node in self.nodes}  # headers, in the last cycle
        self.busy = {node: [] for node in self.nodes}  # outputs, in the last cycle

    def _arbitrate(self, node):
        busy = [out for out in SIDES if (node, out) in self.connections]
        connected = [self.connections[node, out][0] for out in busy]
        at_front = [side for side in SIDES if self.buffers[node, side] and side not in connected]
        requests = [side for side in at_front if side in self.at_front[node]]
        doing, since = self.doing[node]
        if doing == "idle" and since <= self.now and requests:
            self.doing[node] = ("pick", self.now + 1)
        elif doing == "pick":
            after = SIDES.index(self.pointer[node]) + 1
            self.pointer[node] = next(s for s in SIDES[after:] + SIDES[:after] if s in requests)
            self.doing[node] = ("check", self.now + 1)
        elif doing == "check":
            out = xy_route(node, self.buffers[node, self.pointer[node]][0].destination)
            self.doing[node] = ("pick", self.now + 1)
            if out not in busy + self.busy[node]:
                self.connections[node, out] = (self.pointer[node], self.now + 3)
                self.doing[node] = ("idle", self.now + 3)
        self.at_front[node], self.busy[node] = at_front, busy
