"""What is due in which cycle: a wheel of lists, with at most one entry for each subject."""

import numpy as np

from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, new_record, record

NONE = -1
NEVER = 1 << 62
_SLOTS = 1024  # what is due more than a turn ahead is put back once in each turn

WHEEL = record(now="i8", quiet_since="i8", pending="i8", first=("i4", (_SLOTS,)))
ENTRY = record(due="i8", slot="i4", next="i4")


def new_calendar(subjects: int, starters: Array) -> tuple[Record, Array]:
    """`starters` are due in cycle 0."""
    wheel, entries = new_record(WHEEL, first=NONE, pending=len(starters)), np.zeros(subjects, ENTRY)
    entries["due"] = NEVER
    entries["due"][starters] = 0
    entries["next"][starters] = [*starters[1:], NONE]
    wheel["first"][0] = starters[0]
    return wheel, entries


@jit
def _insert(wheel: Record, entries: Array, subject: int) -> None:
    entry = entries[subject]
    slot = min(entry.due, wheel.now + _SLOTS - 1) & _SLOTS - 1
    entry.slot, entry.next = slot, wheel.first[slot]
    wheel.first[slot] = subject


@jit
def book(wheel: Record, entries: Array, subject: int, due: int) -> None:
    """Make a subject due in a cycle, in place of any other."""
    entry = entries[subject]
    if entry.due == due:
        return
    if entry.due == NEVER:
        wheel.pending += 1
    elif wheel.first[entry.slot] == subject:
        wheel.first[entry.slot] = entry.next
    else:
        before = entries[wheel.first[entry.slot]]
        while before.next != subject:
            before = entries[before.next]
        before.next = entry.next
    entry.due = due
    _insert(wheel, entries, subject)


@jit
def _skip_idle_turns(wheel: Record, entries: Array, until: int) -> None:
    """Whole turns leave every entry in its slot, and none may then be later than it is due."""
    for subject in range(len(entries)):
        until = min(until, entries[subject].due - _SLOTS)
    wheel.now += max(until - wheel.now, 0) & -_SLOTS
    wheel.quiet_since = wheel.now


@jit
def take_due(wheel: Record, entries: Array) -> int:
    """Remove a subject that is due in this cycle, or return NONE."""
    slot = wheel.now & _SLOTS - 1
    while wheel.first[slot] != NONE:
        subject = int(wheel.first[slot])
        entry = entries[subject]
        wheel.first[slot] = entry.next
        if entry.due == wheel.now:
            entry.due = NEVER
            wheel.pending -= 1
            wheel.quiet_since = wheel.now
            return subject
        _insert(wheel, entries, subject)
    return NONE


@jit
def turn(wheel: Record, entries: Array, until: int) -> bool:
    """Turn to the next cycle that may have something due, or to `until` and return False."""
    now = wheel.now
    if not wheel.pending:
        wheel.now = now if until == NEVER else until
        return False
    while now < until and wheel.first[now & _SLOTS - 1] == NONE:
        now += 1
    wheel.now = now
    if now > wheel.quiet_since + _SLOTS:
        _skip_idle_turns(wheel, entries, until)
    return bool(wheel.first[now & _SLOTS - 1] != NONE)
