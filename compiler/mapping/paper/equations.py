"""The cost equations of Bytyn et al., for a slice of one group. Sizes may be arrays."""

from itertools import product
from typing import Any

import numpy as np

from compiler.ir.layers import Geometry, Kind
from compiler.ir.plans import Tile
from compiler.ir.work import Layout, ceil_div
from compiler.prediction.compute import compute_cost
from grammars.languages.packets import OVERHEAD_FLITS, REQUEST_FLITS, packetise
from grammars.target.machine import Target


def compute_cycles(
    geometry: Geometry, channels: Any, width: Any, tile: Tile, target: Target
) -> Any:
    """C_tot_wo_dram: every tile costs as much as a full one, with idle lanes rounded up."""
    core, rows = target.core, tile.out_channels
    if geometry.kind == Kind.CONV:
        rows = ceil_div(rows, core.p_of) * core.p_of
    sizes = (rows, geometry.batch * geometry.rows.out, tile.out_width, tile.in_channels)
    tiles = ceil_div(channels, tile.out_channels) * ceil_div(width, tile.out_width)
    in_tiles = ceil_div(geometry.in_channels, tile.in_channels)
    return compute_cost(geometry, Layout.PLAIN, core, *sizes).cycles * tiles * in_tiles


def dram_words(
    geometry: Geometry, channels: Any, width: Any, tile: Tile, target: Target
) -> tuple[Any, Any]:
    """N_dram_init and N_dram_par, with the halo between width tiles that the paper omits."""
    rows, columns, kind = geometry.rows, geometry.columns, geometry.kind
    in_tiles = ceil_div(geometry.in_channels, tile.in_channels)
    planes = (
        channels
        if kind.channelwise
        else ceil_div(channels, tile.out_channels) * geometry.in_channels
    )
    halos = (ceil_div(width, tile.out_width) - 1) * (columns.span - columns.stride)
    input_row = geometry.batch * planes * (columns.reach(width) + halos)
    output_row = geometry.batch * channels * width
    spill_row = output_row * (in_tiles - 1) * target.core.psum_words
    reload_row = output_row if kind == Kind.ADD else spill_row
    weights = (
        channels * (geometry.in_channels * geometry.taps + geometry.bias_pitch) * kind.has_weights
    )
    initial = weights + input_row * rows.span + reload_row
    parallel = (output_row + spill_row) * rows.out + (rows.out - 1) * (
        input_row * rows.stride + reload_row
    )
    return initial, parallel


def total_cycles(geometry: Geometry, channels: Any, width: Any, tile: Tile, target: Target) -> Any:
    """C_total. Pools and adds, which the paper does not price, pay for their packets as well.

    Counting their words alone would choose tiles of a few words, and so a needlessly slow baseline.
    """
    initial, parallel = dram_words(geometry, channels, width, tile, target)
    if not geometry.kind.has_weights:
        parallel = flits(geometry, channels, width, tile, target) * target.noc.flit_words - initial
    rate = target.dram_words_per_cycle
    computing = compute_cycles(geometry, channels, width, tile, target)
    return initial / rate + np.maximum(computing, parallel / rate)


def _classes(length: Any, size: Any) -> tuple[tuple[Any, Any], ...]:
    """The size and number of the full tiles along an axis, and of the ragged one."""
    return (size, length // size), (length % size, length % size > 0)


def flits(geometry: Geometry, channels: Any, width: Any, tile: Tile, target: Target) -> Any:
    """The flits of every packet that Algorithm 2 causes, read requests included."""

    def write(words: Any) -> Any:
        packets, payload = packetise(words, target.noc)
        return payload + OVERHEAD_FLITS * packets

    def read(words: Any) -> Any:
        return write(words) + REQUEST_FLITS * packetise(words, target.noc)[0]

    def sweep(row_words: Any) -> Any:
        return read(row_words * rows.span) + (rows.out - 1) * read(row_words * rows.stride)

    kind, rows = geometry.kind, geometry.rows
    spills = ceil_div(geometry.in_channels, tile.in_channels) - 1
    outs = _classes(channels, tile.out_channels)
    ins = _classes(geometry.in_channels, tile.in_channels)
    total = 0
    for out_size, out_count in outs if kind.has_weights else ():
        filters = sum(count * read(out_size * size * geometry.taps) for size, count in ins)
        total += out_count * (filters + read(out_size * geometry.bias_pitch))
    for (out_size, out_count), (columns, count) in product(outs, _classes(width, tile.out_width)):
        planes = ((out_size, 1),) if kind.channelwise else ins
        inputs = sum(n * sweep(size * geometry.columns.reach(columns)) for size, n in planes)
        row, wide_row = out_size * columns, out_size * columns * target.core.psum_words
        outputs = (
            write(row)
            + spills * (write(wide_row) + read(wide_row))
            + read(row) * (kind == Kind.ADD)
        )
        total += out_count * count * geometry.batch * (inputs + outputs * rows.out)
    return total
