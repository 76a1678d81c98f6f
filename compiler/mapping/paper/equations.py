"""The cost equations of Bytyn et al., for a slice of one group. Sizes may be arrays.

They are the paper's for a convolution. Other operators put their own regions in the same terms.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import Tile
from compiler.ir.sizes import Region, Size, ceil_div
from compiler.ir.work import Work
from compiler.nest_passes.tile_paper import by_row
from grammars.languages.packets import OVERHEAD_FLITS, REQUEST_FLITS, packetise
from grammars.target.machine import Target


def compute_cycles(work: Work, channels: Size, width: Size, tile: Tile, target: Target) -> Size:
    """C_tot_wo_dram: every tile costs as much as a full one, with idle lanes rounded up."""
    (operator,), geometry, core, rows = work.stages, work.geometry, target.core, tile.out_channels
    if operator.traits.sums_channels:
        rows = ceil_div(rows, core.p_of) * core.p_of
    sweep = Tile(rows, tile.in_channels, geometry.rows.out, tile.out_width)
    tiles = ceil_div(channels, tile.out_channels) * ceil_div(width, tile.out_width)
    in_tiles = ceil_div(geometry.in_channels, tile.in_channels)
    return operator.cost(sweep.patch, core).cycles * geometry.batch * tiles * in_tiles


def _classes(length: Size, size: Size) -> tuple[tuple[Size, Size], ...]:
    """The size and number of the full tiles along an axis, and of the ragged one."""
    return (size, length // size), (length % size, length % size > 0)


def _transfers(
    work: Work, channels: Size, width: Size, tile: Tile, target: Target
) -> Iterator[tuple[bool, Size, Size, Size]]:
    """Each kind of transfer: whether it loads, its words, and how many there are.

    They are counted twice over: those before a sweep's first row, and those beside its rows.
    """
    geometry, height = work.geometry, work.output.height
    outs, strips = _classes(channels, tile.out_channels), _classes(width, tile.out_width)
    ins = _classes(geometry.in_channels, tile.in_channels)
    spills = ceil_div(geometry.in_channels, tile.in_channels) - 1
    first_rows = work.regions([Tile(1, 1, 1, 1).patch])[IFMAP].rows.length
    new_rows = (work.regions(work.whole)[IFMAP].rows.length - first_rows) // max(height - 1, 1) or 1

    def tiles(role: Role) -> Iterator[tuple[Region, Size]]:
        """A row of each shape of tile, and how often the operand is moved for such tiles."""
        moving = work.varies_with[role]
        sweeps = role == IFMAP or bool(moving & {"image", "row", "column"})
        across = strips if sweeps else ((1, 1),)
        inner = ins if "inner" in moving else ((1, 1),)
        for (planes, a), (inputs, b), (columns, c) in product(outs, inner, across):
            region = work.regions([Tile(planes, inputs, 1, columns).patch])[role]
            yield region, a * b * c * (geometry.batch if sweeps else 1)

    for role in work.by_role:
        for (_, planes, _, columns), count in tiles(role):
            row = planes.length * columns.length
            if role == IFMAP:
                yield True, row * first_rows, count, 0
                yield True, row * new_rows, 0, count * (height - 1)
            elif role == OFMAP:
                wide_row = row * target.core.psum_words
                yield False, row, 0, count * height
                yield False, wide_row, 0, count * spills * height
                yield True, wide_row, count * spills, count * spills * (height - 1)
            else:
                yield True, row, count, count * (height - 1) * (role in by_row(work))


def dram_words(
    work: Work, channels: Size, width: Size, tile: Tile, target: Target
) -> tuple[Size, Size]:
    """N_dram_init and N_dram_par, with the halo between width tiles that the paper omits."""
    initial = parallel = 0
    for _, words, before, beside in _transfers(work, channels, width, tile, target):
        initial, parallel = initial + words * before, parallel + words * beside
    return initial, parallel


def flits(work: Work, channels: Size, width: Size, tile: Tile, target: Target) -> Size:
    """The flits of every packet that Algorithm 2 causes, read requests included."""
    total = 0
    for loads, words, before, beside in _transfers(work, channels, width, tile, target):
        packets, payload = packetise(words, target.noc)
        total = total + (payload + packets * (OVERHEAD_FLITS + REQUEST_FLITS * loads)) * (
            before + beside
        )
    return total


def total_cycles(work: Work, channels: Size, width: Size, tile: Tile, target: Target) -> Size:
    """C_total. Operators that the paper does not price pay for their packets as well.

    Counting their words alone would choose tiles of a few words, and so a needlessly slow baseline.
    """
    initial, parallel = dram_words(work, channels, width, tile, target)
    if not work.stages[0].macs:
        parallel = flits(work, channels, width, tile, target) * target.noc.flit_words - initial
    rate = target.dram_words_per_cycle
    computing = compute_cycles(work, channels, width, tile, target)
    return initial / rate + np.maximum(computing, parallel / rate)
