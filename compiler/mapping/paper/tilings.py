"""The first choice of the paper's method: a tiling for each size of slice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from compiler.ir.plans import Tile
from compiler.ir.sizes import ceil_div
from compiler.ir.work import Work
from compiler.mapping.goal import Objective
from compiler.mapping.milp import Milp, chosen, dot, total
from compiler.mapping.paper.equations import cycles_and_words
from compiler.mapping.pins import Pin
from compiler.nest_passes.tile_paper import buffers
from grammars.target.machine import Target
from grammars.tooling.arrays import Array

_SRAM_SHARES = (0.5, 1, 2)  # the best tile within each is offered to the MILP
_SLICES_AT_A_TIME = 16  # so that their table stays in the CPU's cache

SliceShape = tuple[int, int]  # T_of and T_ox


@dataclass(frozen=True)
class Tiling:
    tile: Tile
    cost: float
    sram_words: int


@cache
def _tile_sizes(length: int, pinned: int | None) -> Array:
    """The smallest size for each tile count. Larger ones cost no less and need more SRAM."""
    return np.array([pinned]) if pinned else np.unique(ceil_div(length, np.arange(1, length + 1)))


class _Table:
    """Every tile of some slices of one width, as [slice and output channels, inputs, width]."""

    def __init__(
        self, work: Work, depths: Sequence[int], width: int, pin: Pin, target: Target
    ) -> None:
        whole = work.stages[0].traits.whole_channels
        by_slice = [_tile_sizes(n, n if whole else pin.tile.out_channels) for n in depths]
        self.slice_of = np.repeat(np.arange(len(depths)), list(map(len, by_slice)))
        self.starts = np.searchsorted(self.slice_of, np.arange(len(depths)))
        self.axes = (
            np.concatenate(by_slice),
            _tile_sizes(work.geometry.in_channels, pin.tile.in_channels),
            _tile_sizes(width, pin.tile.out_width),
        )
        channels, in_channels, columns = np.ix_(*self.axes)
        tile, depth = Tile(channels, in_channels, 1, columns), np.take(depths, self.slice_of)
        self.sram, self.cycles, self.words = np.broadcast_arrays(
            sum(buffers(work, tile, target.core).values()),
            *cycles_and_words(work, depth.reshape(channels.shape), width, tile, target),
        )

    def _least(self, values: Array) -> Array:
        """In each slice, to be compared with its tiles' values."""
        least = np.minimum.reduceat(values.min(axis=(1, 2)), self.starts)
        return np.asarray(least[self.slice_of, None, None])

    def best(self, objective: Objective, sram_words: float) -> Iterator[Tiling]:
        """For each slice: among its tiles that fit, or its smallest if none does."""
        by_traffic = objective == Objective.MIN_DRAM
        cost, other = (self.words, self.cycles) if by_traffic else (self.cycles, self.words)
        room = np.maximum(sram_words, self._least(self.sram))
        fitting = np.where(self.sram <= room, cost, np.inf)
        tied = np.unravel_index(np.flatnonzero(fitting == self._least(fitting)), fitting.shape)
        slices = self.slice_of[tied[0]]
        order = np.lexsort((self.sram[tied], other[tied], slices))
        firsts = order[np.unique(slices[order], return_index=True)[1]]
        at = tuple(positions[firsts] for positions in tied)
        sizes = (axis[positions] for axis, positions in zip(self.axes, at, strict=True))
        found = (values.tolist() for values in (*sizes, cost[at], self.sram[at]))
        for channels, inputs, width, value, words in zip(*found, strict=True):
            yield Tiling(Tile(channels, inputs, 1, width), value, words)


def tilings(
    work: Work, sizes: Sequence[SliceShape], pin: Pin, objective: Objective, target: Target
) -> dict[SliceShape, list[Tiling]]:
    """Each slice's undominated tilings around the SRAM limit, smallest first. Never empty."""
    found: dict[SliceShape, list[Tiling]] = {size: [] for size in sizes}
    by_width = defaultdict(list)
    for depth, width in sizes:
        by_width[width].append(depth)
    for width, depths in by_width.items():
        for first in range(0, len(depths), _SLICES_AT_A_TIME):
            some = depths[first : first + _SLICES_AT_A_TIME]
            table = _Table(work, some, width, pin, target)
            for share in _SRAM_SHARES:
                best = table.best(objective, share * target.core.sram_words)
                for depth, tiling in zip(some, best, strict=True):
                    _offer(found[depth, width], tiling, fits=share <= 1)
    return found


def _offer(shortlist: list[Tiling], larger: Tiling, fits: bool) -> None:
    if not shortlist or larger.cost < shortlist[-1].cost:
        shortlist.append(larger)
    elif fits:  # as good, and better by the tie-breakers
        shortlist[-1] = larger


def choose_tilings(shortlists: Sequence[Sequence[Tiling]], sram_words: int) -> list[Tile]:
    """A slice with one tiling needs no variable."""
    milp, objective = Milp(), []
    picks = {at: milp.one_of(len(each)) for at, each in enumerate(shortlists) if len(each) > 1}
    for at, pick in picks.items():
        shortlist = shortlists[at]
        milp.require(dot((tiling.sram_words for tiling in shortlist), pick) <= sram_words)
        objective.append(dot((1 + tiling.cost - shortlist[-1].cost for tiling in shortlist), pick))
    if picks:
        milp.minimise(total(objective))
    return [
        shortlist[chosen(picks[at])[0] if at in picks else 0].tile
        for at, shortlist in enumerate(shortlists)
    ]
