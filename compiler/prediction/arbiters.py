"""Which packet wins a link in the timing model, and when. A link that is held is free at NEVER."""

from compiler.prediction.agenda import NEVER, NONE
from compiler.prediction.network import LOCAL, SIDES
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from grammars.tooling.jit.primitives import lowest_bit

_INPUTS = LOCAL + 1
# HERMES sees a header a cycle after it is at the front. It picks one in the next cycle, checks
# that one's link in the cycle after, and then either picks again or takes three to connect it.
_NOTICE, _ROUND, _CONNECT = 1, 2, 3


@jit
def _first_ask(buffers: Array, router: int, askers: int) -> int:
    first = NEVER
    while askers:
        first = min(first, buffers[router + lowest_bit(askers)].asks_at)
        askers &= askers - 1
    return first


@jit
def _next_in_turn(buffers: Array, router: int, askers: int, side: int, time: int) -> int:
    """The first side, going round from `side`, whose packet is asking by `time`."""
    if askers & askers - 1 == 0:
        return lowest_bit(askers)
    while not (askers >> side & 1 and buffers[router + side].asks_at <= time):
        side = side + 1 if side < LOCAL else 0
    return side


@jit
def winnable_at(buffers: Array, link: Record, index: int) -> int:
    return int(max(link.free_at, _first_ask(buffers, index & -SIDES, link.askers)))


@jit
def rotate(buffers: Array, link: Record, index: int, time: int) -> int:
    """The paper's router: the buffer that wins a link has the last turn for it next time."""
    side = _next_in_turn(buffers, index & -SIDES, link.askers, link.priority, time)
    link.priority = side + 1
    return (index & -SIDES) + side


@jit
def poll(buffers: Array, links: Array, state: Record, router: int, now: int) -> tuple[int, int]:
    """HERMES: run a router's controller up to `now`.

    Returns the buffer that it connects and when its header may go, or NONE and when to ask again.
    """
    askers, hope = 0, NEVER
    for index in range(router, router + _INPUTS):
        askers |= links[index].askers
        hope = min(hope, winnable_at(buffers, links[index], index))
    if hope == NEVER:
        return NONE, NEVER
    check = max(state.checked_at, _first_ask(buffers, router, askers) + _NOTICE) + _ROUND
    while check <= now:
        state.pointer = _next_in_turn(buffers, router, askers, state.pointer + 1, check - _ROUND)
        if links[buffers[router + state.pointer].link].free_at < check:
            state.checked_at = check + _CONNECT
            return router + state.pointer, state.checked_at
        state.checked_at, check = check, check + _ROUND
    return NONE, max(check, hope + 1)
