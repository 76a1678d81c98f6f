"""The rhythm of a pipelined slice: its steps, what changes in each, and the buffers it takes.

The schedule and the search both use this, with integers and with arrays of candidates.
"""

from typing import Any

from compiler.ir.plans import Grid, Tile
from compiler.ir.work import Layout, Work, ceil_div


def pick(condition: Any, then: Any, otherwise: Any) -> Any:
    return otherwise + (then - otherwise) * condition


class Cadence:
    """A step computes one tile. Input channels vary fastest, so partial sums stay in SRAM.

    An operand's period is the number of steps for which it stays the same.
    """

    def __init__(self, work: Work, extent: Grid, tile: Tile, inputs_stay: Any) -> None:
        geometry, rows = work.geometry, work.geometry.rows
        self.work, self.tile = work, tile
        self.channel_tiles = ceil_div(extent.out_channels, tile.out_channels)
        self.in_tiles = ceil_div(geometry.in_channels, tile.in_channels)
        self.row_tiles = ceil_div(extent.rows, tile.out_rows)
        self.column_tiles = ceil_div(extent.columns, tile.out_width)
        self.places = geometry.batch * self.column_tiles * self.row_tiles
        self.out_tiles = extent.groups * self.channel_tiles * self.places
        self.steps = self.out_tiles * self.in_tiles

        whole_sums = self.in_tiles == 1
        self.input_period = pick(inputs_stay, self.channel_tiles, 1)
        self.filter_period = pick(whole_sums & (self.input_period == 1), self.places, 1)
        per_column = work.layout == Layout.TRANSPOSED
        same_biases = self.input_period if per_column else self.filter_period
        self.bias_words = tile.out_width if per_column else tile.out_channels * geometry.bias_pitch
        self.bias_period = pick(whole_sums, same_biases, self.in_tiles)

        # With a one-row kernel, only the rows that the stride lands on are loaded.
        self.row_pitch = rows.stride if rows.kernel > 1 else 1
        self.halo = rows.span - self.row_pitch
        self.tile_rows = tile.out_rows * self.row_pitch + self.halo
        self.slides = whole_sums & (self.row_tiles > 1) & (self.halo > 0)
        self.input_channels = tile.out_channels if geometry.kind.channelwise else tile.in_channels
        self.input_width = geometry.columns.reach(tile.out_width)
        one_sweep = self.slides & (self.steps == self.input_period * self.row_tiles)
        incoming = pick(one_sweep, self.tile_rows - self.halo, self.tile_rows)
        self.ring_rows = self.tile_rows + incoming * (self.steps > self.input_period)

    def copies(self, period: Any) -> Any:
        """Two buffers for an operand that changes, so that the next can arrive meanwhile."""
        return 1 + (self.steps > period)

    def psum_words(self, wide_words: int) -> Any:
        return pick(self.in_tiles > 1, wide_words, 1)

    def buffers(self, wide_words: int) -> dict[str, Any]:
        work, tile = self.work, self.tile
        outputs = tile.out_channels * tile.out_rows * tile.out_width
        out_copies = self.copies(self.in_tiles)
        words = {"ifmap": self.ring_rows * self.input_channels * self.input_width}
        if work.geometry.kind.has_weights:
            filters = tile.out_channels * tile.in_channels * work.geometry.taps
            words["filters"] = self.copies(self.filter_period) * filters
            words["biases"] = self.copies(self.bias_period) * self.bias_words
        if work.has_residual:
            words["residual"] = out_copies * outputs
        words["ofmap"] = (1 if work.pool else out_copies) * outputs * self.psum_words(wide_words)
        if work.pool:
            words["pooled"] = out_copies * outputs // (work.window.rows * work.window.columns)
        return words
