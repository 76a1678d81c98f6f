"""Hazards between cores: two accesses to a word, one a write, that no signal puts in order.

An access is stamped with its core and the number of signals that core has sent. It is in order
before another core's access if that core has since waited for a later signal from it. The
verdict therefore does not depend on the luck of timing.

Neighbouring words mostly share their history. So a block of words is cut into stretches that do,
and only the last word of each stretch keeps it.
"""

from grammars.tooling.jit import Record, jit
from grammars.tooling.jit.primitives import lowest_bit
from runtime_sim.kernel.hazards import Region, bounds, check_transfers
from runtime_sim.kernel.state import Fault, Machine, fail

READ_BLOCK = 32  # words. A core's reads of its own SRAM are remembered for a whole block.
_LAST = READ_BLOCK - 1
_CORE_SLOTS = 2048
_CROWD = _CORE_SLOTS - 1  # more unordered readers than a word's history holds


@jit
def _stamp(core: Record) -> int:
    return int(core.signals_sent * _CORE_SLOTS + core.index + 1)


@jit
def _is_ordered(machine: Machine, core: Record, stamp: int) -> bool:
    other = stamp % _CORE_SLOTS
    if stamp == 0 or other == core.index + 1:
        return True
    if other == _CROWD:
        return False
    return bool(machine.mailboxes[core.index, other - 1].known > stamp // _CORE_SLOTS)


@jit
def note_local_read(machine: Machine, core: Record, region: Region) -> None:
    if abs(region.stride) - region.words < READ_BLOCK:  # no gap can hold a whole block
        low, high = bounds(region)
        region = Region(low, high - low, 1, 0)
    stamp = _stamp(core)
    for run in range(region.runs):
        begin = region.first + run * region.stride
        for block in range(begin // READ_BLOCK, (begin + region.words - 1) // READ_BLOCK + 1):
            machine.blocks[core.index, block].read = stamp


@jit
def _note_remote_read(word: Record, stamp: int) -> None:
    if word.reader == 0 or (word.reader - stamp) % _CORE_SLOTS == 0:
        word.reader = stamp
    elif word.other_reader == 0 or (word.other_reader - stamp) % _CORE_SLOTS == 0:
        word.other_reader = stamp
    else:
        word.other_reader = _CROWD


@jit
def _conflict(machine: Machine, core: Record, word: Record, block: Record, writing: bool) -> int:
    """The stamp of an earlier access that this one races with, or 0."""
    if not _is_ordered(machine, core, word.writer):
        return int(word.writer)
    if writing:
        for stamp in (word.reader, word.other_reader, block.read):
            if not _is_ordered(machine, core, stamp):
                return int(stamp)
    return 0


@jit
def _cut_after(machine: Machine, owner: int, number: int, last: int) -> None:
    """Make a word of a block the last of a stretch."""
    block = machine.blocks[owner, number]
    holder = last + lowest_bit((block.ends | 1 << _LAST) >> last)
    if holder != last:
        old, new = machine.history[holder, owner, number], machine.history[last, owner, number]
        new.writer, new.reader, new.other_reader = old.writer, old.reader, old.other_reader
    block.ends |= 1 << last


@jit
def _check_block(
    machine: Machine, core: Record, owner: int, begin: int, end: int, writing: bool
) -> bool:
    """As `check_races`, for addresses [begin, end) of one block."""
    number, first, last = begin // READ_BLOCK, begin % READ_BLOCK, (end - 1) % READ_BLOCK
    block, stamp, at = machine.blocks[owner, number], _stamp(core), first
    if first:
        _cut_after(machine, owner, number, first - 1)
    _cut_after(machine, owner, number, last)
    while at <= last:
        holder = at + lowest_bit(block.ends >> at)
        word = machine.history[holder, owner, number]
        earlier = _conflict(machine, core, word, block, writing)
        if earlier:
            other = earlier % _CORE_SLOTS - 1
            return fail(machine.control, core, Fault.RACE, begin + at - first, other)
        if writing:
            word.writer, word.reader, word.other_reader = stamp, 0, 0
        elif owner != core.index:
            _note_remote_read(word, stamp)
        at = holder + 1
    if writing:
        block.ends &= ~((1 << last) - (1 << first))
    return True


@jit
def check_races(machine: Machine, core: Record, owner: int, region: Region, writing: bool) -> bool:
    """Check and record `core`'s access to a region of `owner`'s SRAM."""
    if region.stride == region.words:
        region = Region(region.first, region.words * region.runs, 1, 0)
    for run in range(region.runs):
        begin = region.first + run * region.stride
        end = begin + region.words
        while begin < end:
            stop = min((begin | _LAST) + 1, end)
            if not _check_block(machine, core, owner, begin, stop, writing):
                return False
            begin = stop
    if writing and owner != core.index:
        low, high = bounds(region)
        home = machine.cores[owner]
        home.remote_low = min(home.remote_low, low)
        home.remote_high = max(home.remote_high, high)
    return True


@jit
def check_access(machine: Machine, core: Record, region: Region, writing: bool) -> bool:
    """Every check on a core's access to its own SRAM."""
    if not check_transfers(machine, core, region, writing):
        return False
    if not machine.control.peer_access:
        return True
    if not writing:
        low, high = bounds(region)
        note_local_read(machine, core, region)
        if high <= core.remote_low or core.remote_high <= low:
            return True
    return check_races(machine, core, core.index, region, writing)
