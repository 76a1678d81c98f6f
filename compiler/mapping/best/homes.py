"""Where a feature map may live between two steps, other than in DRAM."""

from math import prod

import numpy as np

from compiler.ir.geometry import Extent
from compiler.ir.operator import Role
from compiler.ir.plans import Cuts, Grid, Home, Local, Spread, cuts_of, footprint
from compiler.ir.sizes import Patch, Region, Span, ceil_div
from compiler.ir.work import Work
from grammars.target.machine import Target

_LARGEST_SHARE = 0.85  # of a core's SRAM, for one tensor
_WHOLE_ROWS_SHARE = 0.125


def is_small_enough(home: Home, extent: Extent, target: Target) -> bool:
    return footprint(home, extent) <= _LARGEST_SHARE * target.core.sram_words


def spread_home(extent: Extent, target: Target) -> Spread:
    """Whole rows for each core make fewer transfers, and are worth it while they are small."""
    cores = target.mesh.cores
    by_rows, finest = (
        Spread(pixels, ceil_div(extent.pixels, pixels), cores)
        for pixels in (
            ceil_div(extent.height, cores) * extent.width,
            ceil_div(extent.pixels, cores),
        )
    )
    is_small = footprint(by_rows, extent) <= _WHOLE_ROWS_SHARE * target.core.sram_words
    return by_rows if is_small else finest


def _spans(cuts: Cuts) -> Span:
    """Of all parts at once. An axis that is not cut is spared the cost of arrays."""
    if len(cuts) == 2:
        return Span(*cuts)
    at = np.array(cuts)
    return Span(at[:-1], at[1:] - at[:-1])


def _partition(spans: Span, parts: int, size: int) -> tuple[int, ...] | None:
    """The cuts, if the cores' spans follow each other from the start of an axis to its end."""
    begins, ends = (  # too few for `np.clip` to pay
        [min(max(cut, 0), size) for cut in (at + np.zeros(parts, int)).tolist()]
        for at in (spans.start, spans.end)
    )
    cuts = (0, *ends)
    in_turn = cuts[:-1] == tuple(begins) and len(set(cuts)) == len(cuts)
    return cuts if in_turn and cuts[-1] == size else None


def local_homes(work: Work, slices: Grid, target: Target) -> dict[Role, Local]:
    """The share of each tensor that each core of a slicing touches, where no two shares overlap."""
    cores = prod(slices)
    if cores not in (slices.out_channels, slices.rows) or (cores > 1 and work.geometry.groups > 1):
        return {}
    everyones = Region(0, *map(_spans, cuts_of(work, slices, target.core)[2:]))
    regions = work.regions(work.patches(Patch(everyones, Span(0, work.geometry.in_channels))))
    homes = {}
    for operand in filter(lambda each: each.whole, work.operands):
        _, planes, height, width = operand.access.extent
        channels, pixels = (0, planes), (0, height * width)
        touched = regions[operand.role]
        if cores == 1:
            homes[operand.role] = Local(channels, pixels)
        elif cores == slices.out_channels:
            if found := _partition(touched.channels, cores, planes):
                homes[operand.role] = Local(found, pixels)
        elif work.is_regular:
            along, size, words = (2, height, width) if height > 1 else (3, width, 1)
            if found := _partition(touched[along], cores, size):
                homes[operand.role] = Local(channels, tuple(cut * words for cut in found))
    return homes
