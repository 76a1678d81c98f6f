"""When each subject is next due, for kernels that may not allocate.

Nearly everything is due within a few cycles. Each of the next 63 has a ring of subjects, and a
bit that says whether to look at it. What is due later waits in a binary heap.
"""

import numpy as np

from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, new_record, record
from grammars.tooling.jit.primitives import lowest_bit

NONE, NEVER = -1, 1 << 60
_SOON = 63  # bits that a signed word has for them
_RINGS = 64

CLOCK = record(now="i8", filled="i8", anchors="i8", heaped="i8")
# The entries are the subjects', and then the anchor of each ring. The heap starts at entry 1 of
# `heap_due` and `heap_subject`, and `place` says where a subject is in it, or is 0.
ENTRY = record(due="i8", before="i4", after="i4", heap_due="i8", heap_subject="i4", place="i4")


def new_agenda(subjects: int) -> tuple[Record, Array]:
    entries = np.zeros(subjects + _RINGS, ENTRY)
    entries["due"] = NEVER
    entries["before"] = entries["after"] = np.arange(len(entries))
    return new_record(CLOCK, anchors=subjects), entries


@jit
def _put(entries: Array, at: int, due: int, subject: int) -> None:
    entries[at].heap_due, entries[at].heap_subject, entries[subject].place = due, subject, at


@jit
def _raise_in_heap(entries: Array, at: int, due: int, subject: int) -> None:
    while at > 1 and entries[at >> 1].heap_due > due:
        _put(entries, at, entries[at >> 1].heap_due, entries[at >> 1].heap_subject)
        at >>= 1
    _put(entries, at, due, subject)


@jit
def _remove_from_heap(clock: Record, entries: Array, subject: int) -> None:
    """The gap sinks to a leaf, where the last entry fills it."""
    at, last = int(entries[subject].place), entries[clock.heaped]
    while 2 * at < clock.heaped:
        child = 2 * at + (entries[2 * at + 1].heap_due < entries[2 * at].heap_due)
        _put(entries, at, entries[child].heap_due, entries[child].heap_subject)
        at = child
    if at < clock.heaped:
        _raise_in_heap(entries, at, last.heap_due, last.heap_subject)
    clock.heaped -= 1
    entries[subject].place = 0


@jit
def _leave_ring(entries: Array, entry: Record) -> None:
    entries[entry.before].after, entries[entry.after].before = entry.after, entry.before


@jit
def bring_forward(clock: Record, entries: Array, subject: int, due: int) -> None:
    """Make a subject due in a cycle, or now if that is past, unless it is due sooner already."""
    entry, due = entries[subject], max(due, clock.now)
    if due >= entry.due:
        return
    if entry.due != NEVER and not entry.place:
        _leave_ring(entries, entry)
    entry.due = due
    if entry.place or due >= clock.now + _SOON:
        clock.heaped += not entry.place
        _raise_in_heap(entries, entry.place if entry.place else clock.heaped, due, subject)
        return
    anchor = clock.anchors + (due & _RINGS - 1)
    entry.before, entry.after = anchor, entries[anchor].after
    entries[entry.after].before = entries[anchor].after = subject
    clock.filled |= 1 << due - clock.now


@jit
def pop(clock: Record, entries: Array) -> int:
    """Go on to the subject that is due first and return it, or NONE if there is none."""
    while clock.filled or clock.heaped:
        wait = lowest_bit(clock.filled) if clock.filled else NEVER
        if clock.heaped and entries[1].heap_due <= clock.now + wait:
            subject, wait = int(entries[1].heap_subject), entries[1].heap_due - clock.now
            _remove_from_heap(clock, entries, subject)
        else:
            anchor = clock.anchors + (clock.now + wait & _RINGS - 1)
            subject = int(entries[anchor].after)
            _leave_ring(entries, entries[subject])
            clock.filled ^= (entries[anchor].after == anchor) << wait
        clock.now += wait
        clock.filled >>= min(wait, _SOON)
        if subject < clock.anchors:
            entries[subject].due = NEVER
            return subject
    return NONE
