"""The rhythm of a pipelined slice: its turns, what changes in each, and the buffers it takes.

The schedule and the search both use this, with integers and with arrays of candidates.
"""

from functools import cached_property
from math import prod

from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import Grid, Tile
from compiler.ir.sizes import Region, Size, ceil_div, larger, pick, smaller
from compiler.ir.work import Work, prefix
from grammars.target.machine import Core

FILTERS_STAY = ("group", "channel", "image", "column", "row", "inner")  # the outermost loop first
INPUTS_STAY = ("group", "image", "column", "row", "channel", "inner")

Key = Role | int  # an operand, or the result of a stage


def _regions(work: Work, tile: Tile) -> dict[Key, Region]:
    """Of a full tile. The ifmap's rows count as they are loaded."""
    patches = work.patches(tile.patch)
    regions: dict[Key, Region] = {at: patch.out for at, patch in enumerate(patches)}
    regions.update(work.regions(patches).items())
    rows = regions[IFMAP].rows
    loaded = (rows.length - 1) // work.row_step + 1 if work.row_step > 1 else rows.length
    return regions | {IFMAP: regions[IFMAP]._replace(rows=rows._replace(length=loaded))}


class Cadence:
    """A turn computes one tile. Input channels vary fastest, so partial sums stay in SRAM.

    The period of an operand or a result is the number of turns for which it stays the same.
    """

    def __init__(self, work: Work, extent: Grid, tile: Tile, inputs_stay: Size, core: Core) -> None:
        self.work, self.tile, self.inputs_stay, self.core = work, tile, inputs_stay, core
        self.counts = {
            "group": extent.groups,
            "image": extent.images,
            "channel": ceil_div(extent.out_channels, tile.out_channels),
            "row": ceil_div(extent.rows, tile.out_rows),
            "column": ceil_div(extent.columns, tile.out_width),
            "inner": ceil_div(work.geometry.in_channels, tile.in_channels),
        }
        self.turns = prod(self.counts.values())
        self.wrapped = work.is_wrapped
        can_slide = work.is_regular and not self.wrapped
        self._sweeps = (self.counts["inner"] == 1) & (self.counts["row"] > 1) & can_slide
        self._periods: dict[frozenset[str], Size] = {}

    @cached_property
    def regions(self) -> dict[Key, Region]:
        return _regions(self.work, self.tile)

    def _period_in(self, order: tuple[str, ...], moving: frozenset[str]) -> Size:
        """The passes of all loops inside the innermost one that really moves it."""
        period, still = 1, True
        for name in reversed(order):
            if name in moving:
                still = still & (self.counts[name] == 1)
            else:
                period = period * pick(still, self.counts[name], 1)
        return period

    def period(self, key: Key) -> Size:
        moving = self.work.varies_with[key]
        if moving not in self._periods:
            periods = (self._period_in(order, moving) for order in (INPUTS_STAY, FILTERS_STAY))
            self._periods[moving] = pick(self.inputs_stay, *periods)
        return self._periods[moving]

    def copies(self, key: Key) -> Size:
        """Two buffers for an operand that changes, so that the next can arrive meanwhile."""
        return 1 + (self.turns > self.period(key))

    @cached_property
    def halos(self) -> dict[Key, int]:
        """The rows that a region shares with that of the next tile down."""
        one, two = (_regions(self.work, Tile(1, 1, rows, 1)) for rows in (1, 2))
        stages = (IFMAP, *range(len(self.work.stages)))
        return {key: max(2 * one[key].rows.length - two[key].rows.length, 0) for key in stages}

    def kept(self, key: Key) -> Size:
        """The rows that stay from one tile to the next one down, and are not made again."""
        if not self.halos.get(key):
            return 0
        interrupted = "channel" in self.work.varies_with[key] and self.inputs_stay
        return pick(self._sweeps & (interrupted == 0), self.halos[key], 0)

    @cached_property
    def ring_rows(self) -> Size:
        """Of the ifmap's buffer: a tile, and the rows of the next that arrive meanwhile."""
        rows, period = self.regions[IFMAP].rows.length, self.period(IFMAP)
        one_sweep = self.turns == period * self.counts["row"]
        return rows + (rows - self.kept(IFMAP) * one_sweep) * (self.turns > period)

    def owner(self, stage: int) -> int:
        """The stage whose buffer holds a stage's result. Some operators work in place."""
        while stage and self.work.stages[stage].traits.in_place:
            stage -= 1
        return stage

    def buffer_name(self, stage: int) -> str:
        last = self.owner(stage) == self.owner(len(self.work.stages) - 1)
        return OFMAP if last else f"{prefix(self.owner(stage))}result"

    def pitch(self, key: Key) -> Size:
        """The words of a buffer for one row of one channel."""
        first = key == IFMAP if isinstance(key, str) else self.owner(key) == 0
        if not (self.wrapped and first):
            return self.regions[key].columns.length
        # The padding after one row is also that before the next.
        axis, columns = self.work.stages[0].geometry.columns, self.regions[IFMAP].columns.length
        shared = smaller(axis.pad, larger(columns - axis.pad - axis.size, 0))
        return larger(columns - shared, self.regions[0].columns.length)

    def widening(self, stage: int) -> Size:
        """Words for each value in a stage's buffer: two for wide partial sums."""
        if self.owner(stage) != self.work.anchor or self.core.psum_words == 1:
            return 1
        return pick(self.counts["inner"] > 1, self.core.psum_words, 1)

    @cached_property
    def buffers(self) -> dict[str, Size]:
        work, ifmap = self.work, self.regions[IFMAP]
        words = {IFMAP: self.ring_rows * ifmap.channels.length * ifmap.columns.length}
        for role in work.by_role.keys() - {IFMAP, OFMAP}:
            words[role] = self.copies(role) * self.regions[role].words
        words = {
            operand.role: words[operand.role] for operand in work.operands if operand.role in words
        }
        scratch = 0
        for at, (stage, patch) in enumerate(
            zip(work.stages, work.patches(self.tile.patch), strict=True)
        ):
            name, (_, channels, rows, _) = self.buffer_name(at), patch.out
            if self.owner(at) == at:
                each = channels.length * rows.length * self.pitch(at) * self.widening(at)
                words[name] = each * self.copies(OFMAP) if name == OFMAP else each
            scratch = larger(scratch, stage.scratch_words(patch, self.core))
        return words if isinstance(scratch, int) and not scratch else words | {"scratch": scratch}
