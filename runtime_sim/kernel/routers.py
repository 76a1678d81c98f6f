"""Who gets an output, and when, in the paper's router and in HERMES.

A request is known before the cycle in which it begins, and so is the end of a connection. So a
router is looked at only in cycles in which it may grant something.
"""

from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from grammars.tooling.jit.primitives import lowest_bit
from runtime_sim.kernel.calendar import NEVER, NONE
from runtime_sim.kernel.fabric import EAST, LOCAL, NORTH, PORTS, SOUTH, WEST

_CHECK_CYCLES = 2  # HERMES picks an input in one cycle, and checks its output in the next
_CONNECT_CYCLES = 3


@jit
def direction_to(here: Record, there: Record) -> int:
    """X first, then Y."""
    if there.x != here.x:
        return EAST if there.x > here.x else WEST
    if there.y != here.y:
        return SOUTH if there.y > here.y else NORTH
    return LOCAL


@jit
def _earliest(ports: Array, base: int, requests: int) -> int:
    """When the first of some inputs' headers is at the front."""
    earliest = NEVER
    while requests:
        earliest = min(earliest, ports[base + lowest_bit(requests)].front_at)
        requests &= requests - 1
    return earliest


@jit
def _first_from(ports: Array, base: int, requests: int, start: int, cycle: int) -> int:
    """In cyclic order from `start`, the first of some inputs whose header is there in a cycle."""
    turns = (requests | requests << PORTS) >> start
    while ports[base + (start + lowest_bit(turns)) % PORTS].front_at > cycle:
        turns &= turns - 1
    return (start + lowest_bit(turns)) % PORTS


@jit
def next_grant(ports: Array, output: Record, base: int) -> int:
    if output.owner != NONE:
        return NEVER
    return int(max(output.free_at, _earliest(ports, base, output.requests)))


@jit
def grant(ports: Array, output: Record, base: int, now: int) -> int:
    """The first requester in the output's priority order, which then rotates."""
    winner = _first_from(ports, base, output.requests, output.priority, now)
    output.priority = winner + 1
    return base + winner


@jit
def _all_requests(outputs: Array, base: int) -> int:
    requests = 0
    for side in range(LOCAL + 1):
        requests |= outputs[base + side].requests
    return requests


@jit
def _first_check(ports: Array, node: Record, base: int, requests: int) -> int:
    """A header requests from the cycle after it is at the front."""
    return int(max(node.idle_at, _earliest(ports, base, requests) + 1) + _CHECK_CYCLES)


@jit
def next_hermes_check(ports: Array, outputs: Array, node: Record, base: int) -> int:
    """The controller's first check that could find a free output."""
    hope = NEVER
    for side in range(LOCAL + 1):
        hope = min(hope, next_grant(ports, outputs[base + side], base))
    if hope == NEVER:
        return NEVER
    first = _first_check(ports, node, base, _all_requests(outputs, base))
    in_vain = max(hope + 1 - first, 0)
    return first + in_vain + in_vain % _CHECK_CYCLES


@jit
def hermes_check(ports: Array, outputs: Array, node: Record, base: int, now: int) -> int:
    """The input that is granted, or NONE. Checks that were bound to fail still move the pointer."""
    requests = _all_requests(outputs, base)
    for check in range(_first_check(ports, node, base, requests), now + 1, _CHECK_CYCLES):
        node.pointer = _first_from(ports, base, requests, node.pointer + 1, check - _CHECK_CYCLES)
    output = outputs[ports[base + node.pointer].output]
    if output.owner != NONE or now <= output.free_at:
        node.idle_at = now
        return NONE
    node.idle_at = now + _CONNECT_CYCLES
    return int(base + node.pointer)
