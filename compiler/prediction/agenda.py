"""A binary heap with at most one due time for each subject, for kernels that may not allocate."""

from grammars.tooling.arrays import Array
from grammars.tooling.jit import jit, record

# The heap starts at entry 1, and entry 0's `subject` is its size. The `place` of entry `s` says
# where subject `s` is in the heap, or is 0.
ENTRY = record(time="f8", subject="i8", place="i8")


@jit
def _put(agenda: Array, at: int, time: float, subject: int) -> None:
    agenda[at].time, agenda[at].subject, agenda[subject].place = time, subject, at


@jit
def bring_forward(agenda: Array, time: float, subject: int) -> None:
    """Make a subject due at `time`, unless it is due sooner already."""
    at = agenda[subject].place
    if at == 0:
        agenda[0].subject += 1
        at = agenda[0].subject
    elif agenda[at].time <= time:
        return
    while at > 1 and agenda[at >> 1].time > time:
        _put(agenda, at, agenda[at >> 1].time, agenda[at >> 1].subject)
        at >>= 1
    _put(agenda, at, time, subject)


@jit
def pop(agenda: Array) -> tuple[float, int]:
    time, subject, last = agenda[1].time, agenda[1].subject, agenda[0].subject
    agenda[0].subject -= 1
    at = 1
    while 2 * at < last:
        child = 2 * at + (agenda[2 * at + 1].time < agenda[2 * at].time)
        if agenda[child].time >= agenda[last].time:
            break
        _put(agenda, at, agenda[child].time, agenda[child].subject)
        at = child
    _put(agenda, at, agenda[last].time, agenda[last].subject)
    agenda[subject].place = 0
    return time, subject
