"""A binary heap of due times, for kernels that may not allocate."""

from grammars.arrays import Array
from grammars.jit import jit, record

# Entry 0 holds the number of entries in its `subject`.
ENTRY = record(time="f8", subject="i8")


@jit
def push(agenda: Array, time: float, subject: int) -> None:
    agenda[0].subject += 1
    at = agenda[0].subject
    while at > 1 and agenda[at >> 1].time > time:
        agenda[at] = agenda[at >> 1]
        at >>= 1
    agenda[at].time, agenda[at].subject = time, subject


@jit
def pop(agenda: Array) -> tuple[float, int]:
    time, subject, last = agenda[1].time, agenda[1].subject, agenda[0].subject
    agenda[0].subject -= 1
    at = 1
    while 2 * at < last:
        child = 2 * at + (agenda[2 * at + 1].time < agenda[2 * at].time)
        if agenda[child].time >= agenda[last].time:
            break
        agenda[at] = agenda[child]
        at = child
    agenda[at] = agenda[last]
    return time, subject
