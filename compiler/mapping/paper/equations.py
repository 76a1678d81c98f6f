"""The cost equations of Bytyn et al., for a slice of one group. Sizes may be arrays.

They are the paper's for a convolution. Other operators put their own regions in the same terms.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import Tile
from compiler.ir.sizes import Size, ceil_div
from compiler.ir.work import Work
from compiler.nest_passes.tile_paper import by_row
from grammars.languages.packets import OVERHEAD_FLITS, REQUEST_FLITS, packetise
from grammars.target.machine import Target

_Classes = Sequence[tuple[Size, Size]]  # the sizes of tiles along an axis, and how many have each
_ONCE: _Classes = ((1, 1),)


class _Transfers(NamedTuple):
    """All those of one kind."""

    loads: bool
    words: Size  # of each
    before: Size = 0  # how many come before a sweep's first row, and how many beside its rows
    beside: Size = 0
    spills: bool = False  # they are repeated for each part of the input channels but one


def compute_cycles(work: Work, channels: Size, width: Size, tile: Tile, target: Target) -> Size:
    """C_tot_wo_dram: every tile costs as much as a full one, with idle lanes rounded up."""
    (operator,), geometry, core, rows = work.stages, work.geometry, target.core, tile.out_channels
    if operator.traits.sums_channels:
        rows = ceil_div(rows, core.p_of) * core.p_of
    sweep = Tile(rows, tile.in_channels, geometry.rows.out, tile.out_width)
    tiles = ceil_div(channels, tile.out_channels) * ceil_div(width, tile.out_width)
    in_tiles = ceil_div(geometry.in_channels, tile.in_channels)
    return operator.cost(sweep.patch, core).cycles * geometry.batch * tiles * in_tiles


def _classes(length: Size, size: Size) -> _Classes:
    """The size and number of the full tiles along an axis, and of the ragged one."""
    return (size, length // size), (length % size, length % size > 0)


def _transfers(
    work: Work, channels: Size, width: Size, tile: Tile, ins: _Classes, psum_words: int
) -> Iterator[_Transfers]:
    """`ins` are the parts in which the input channels are loaded."""
    geometry, height = work.geometry, work.output.height
    outs, strips = _classes(channels, tile.out_channels), _classes(width, tile.out_width)
    first_rows = work.regions([Tile(1, 1, 1, 1).patch])[IFMAP].rows.length
    new_rows = (work.regions(work.whole)[IFMAP].rows.length - first_rows) // max(height - 1, 1) or 1

    def tile_rows(role: Role) -> Iterator[tuple[Size, Size]]:
        """The words in a row of each shape of tile, and how many such tiles are moved."""
        moving = work.varies_with[role]
        sweeps = role == IFMAP or bool(moving & {"image", "row", "column"})
        across, images = (strips, geometry.batch) if sweeps else (_ONCE, 1)
        for shape in product(outs, ins if "inner" in moving else _ONCE, across):
            (planes, inputs, columns), counts = zip(*shape, strict=True)
            region = work.regions([Tile(planes, inputs, 1, columns).patch])[role]
            yield region.channels.length * region.columns.length, prod(counts, start=images)

    for role in work.by_role:
        for row, tiles in tile_rows(role):
            if role == IFMAP:
                yield _Transfers(True, row * first_rows, before=tiles)
                yield _Transfers(True, row * new_rows, beside=tiles * (height - 1))
            elif role == OFMAP:
                psums = row * psum_words
                yield _Transfers(False, row, beside=tiles * height)
                yield _Transfers(False, psums, beside=tiles * height, spills=True)
                yield _Transfers(True, psums, tiles, tiles * (height - 1), spills=True)
            else:
                yield _Transfers(True, row, tiles, tiles * (height - 1) * (role in by_row(work)))


def _in_all(work: Work, tile: Tile, amounts: Sequence[tuple[_Transfers, Size]]) -> Size:
    """The sum of an amount for each kind of transfer."""
    once, each_spill = (
        sum(amount for kind, amount in amounts if kind.spills == wanted) for wanted in (False, True)
    )
    return once + each_spill * (ceil_div(work.geometry.in_channels, tile.in_channels) - 1)


def _dram_words(
    work: Work, channels: Size, width: Size, tile: Tile, target: Target
) -> tuple[Size, Size]:
    """N_dram_init and N_dram_par, with the halo between width tiles that the paper omits.

    Input channels have no halo, so their parts have as many words as all of them at once.
    """
    at_once = ((work.geometry.in_channels, 1),)
    kinds = list(_transfers(work, channels, width, tile, at_once, target.core.psum_words))
    initial = _in_all(work, tile, [(each, each.words * each.before) for each in kinds])
    return initial, _in_all(work, tile, [(each, each.words * each.beside) for each in kinds])


def flits(work: Work, channels: Size, width: Size, tile: Tile, target: Target) -> Size:
    """The flits of every packet that Algorithm 2 causes, read requests included."""
    ins, amounts = _classes(work.geometry.in_channels, tile.in_channels), []
    for each in _transfers(work, channels, width, tile, ins, target.core.psum_words):
        packets, payload = packetise(each.words, target.noc)
        overhead = packets * (OVERHEAD_FLITS + REQUEST_FLITS * each.loads)
        amounts.append((each, (payload + overhead) * (each.before + each.beside)))
    return _in_all(work, tile, amounts)


def cycles_and_words(
    work: Work, channels: Size, width: Size, tile: Tile, target: Target
) -> tuple[Size, Size]:
    """C_total and N_dram. Operators that the paper does not price pay for their packets as well.

    Counting their words alone would choose tiles of a few words, and so a needlessly slow baseline.
    """
    initial, parallel = _dram_words(work, channels, width, tile, target)
    words, rate = initial + parallel, target.dram_words_per_cycle
    if not work.stages[0].macs:
        parallel = flits(work, channels, width, tile, target) * target.noc.flit_words - initial
    computing = compute_cycles(work, channels, width, tile, target)
    return initial / rate + np.maximum(computing, parallel / rate), words
