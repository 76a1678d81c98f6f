"""Where a feature map may live between two steps, other than in DRAM."""

from itertools import pairwise
from math import prod

from compiler.ir.geometry import Extent
from compiler.ir.operator import Role
from compiler.ir.plans import Grid, Home, Local, Spread, boxes, cuts_of, footprint, patch_of
from compiler.ir.sizes import Span, ceil_div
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


def _clipped(span: Span, size: int) -> tuple[int, int]:
    return max(span.start, 0), min(span.end, size)


def _partition(runs: list[tuple[int, int]], size: int) -> tuple[int, ...] | None:
    """The cuts, if the runs follow each other from the start of an axis to its end."""
    cuts = (0, *(end for _, end in runs))
    return (
        cuts
        if runs == list(pairwise(cuts)) and cuts[-1] == size and len(set(cuts)) == len(cuts)
        else None
    )


def local_homes(work: Work, slices: Grid, target: Target) -> dict[Role, Local]:
    """The share of each tensor that each core of a slicing touches, where no two shares overlap."""
    cores = prod(slices)
    if cores not in (slices.out_channels, slices.rows) or (cores > 1 and work.geometry.groups > 1):
        return {}
    touched = [
        work.regions(work.patches(patch_of(work, box)))
        for box in boxes(cuts_of(work, slices, target.core))
    ]
    homes = {}
    for operand in filter(lambda each: each.whole, work.operands):
        _, planes, height, width = operand.access.extent
        channels, pixels = (0, planes), (0, height * width)
        regions = [each[operand.role] for each in touched]
        if cores == 1:
            homes[operand.role] = Local(channels, pixels)
        elif cores == slices.out_channels:
            if cuts := _partition([_clipped(each.channels, planes) for each in regions], planes):
                homes[operand.role] = Local(cuts, pixels)
        elif work.is_regular:
            along, size, words = (2, height, width) if height > 1 else (3, width, 1)
            if cuts := _partition([_clipped(each[along], size) for each in regions], size):
                homes[operand.role] = Local(channels, tuple(cut * words for cut in cuts))
    return homes
