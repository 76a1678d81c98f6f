"""Hazards between cores: two accesses to a word, one a write, that no signal puts in order.

An access is stamped with its core and the number of signals that core has sent. It is in order
before another core's access if that core has since waited for a later signal from it. The
verdict therefore does not depend on the luck of timing.
"""

from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.hazards import Region, bounds, check_transfers
from runtime_sim.kernel.state import Fault, Machine, fail

READ_BLOCK = 32  # a core's reads of its own SRAM are remembered in blocks of this many words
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
            machine.local_reads[core.index, block] = stamp


@jit
def _note_remote_read(word: Record, stamp: int) -> None:
    if word.reader == 0 or (word.reader - stamp) % _CORE_SLOTS == 0:
        word.reader = stamp
    elif word.other_reader == 0 or (word.other_reader - stamp) % _CORE_SLOTS == 0:
        word.other_reader = stamp
    else:
        word.other_reader = _CROWD


@jit
def _conflict(machine: Machine, core: Record, owner: int, address: int, writing: bool) -> int:
    """The stamp of an earlier access that this one races with, or 0."""
    word = machine.history[owner, address]
    if not _is_ordered(machine, core, word.writer):
        return int(word.writer)
    if writing:
        for stamp in (word.reader, word.other_reader):
            if not _is_ordered(machine, core, stamp):
                return int(stamp)
        stamp = machine.local_reads[owner, address // READ_BLOCK]
        if not _is_ordered(machine, core, stamp):
            return int(stamp)
    return 0


@jit
def check_races(machine: Machine, core: Record, owner: int, region: Region, writing: bool) -> bool:
    """Check and record `core`'s access to a region of `owner`'s SRAM."""
    stamp = _stamp(core)
    for run in range(region.runs):
        begin = region.first + run * region.stride
        for address in range(begin, begin + region.words):
            earlier = _conflict(machine, core, owner, address, writing)
            if earlier:
                return fail(machine.control, core, Fault.RACE, address, earlier % _CORE_SLOTS - 1)
            word = machine.history[owner, address]
            if writing:
                word.writer, word.reader, word.other_reader = stamp, 0, 0
            elif owner != core.index:
                _note_remote_read(word, stamp)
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
