"""What the arithmetic on a tile costs, in closed form. Sizes may be arrays."""

from typing import Any, NamedTuple

from compiler.ir.layers import Geometry, Kind
from compiler.ir.work import Layout, ceil_div
from compiler.nest_passes.vectorise import line_stride
from grammars.target.machine import Core


class ComputeCost(NamedTuple):
    cycles: Any
    macs: Any
    vector_ops: Any
    sram_loads: Any
    sram_stores: Any


def _block_moves(rows: Any, words: Any, core: Core) -> Any:
    """Cycles to move `rows` rows of lanes between SRAM and the registers, a block at a time."""
    row_words, rate = core.p_ox * words, core.sram_words_per_cycle
    full, rest = rows // core.p_of, rows % core.p_of
    return full * ceil_div(core.p_of * row_words, rate) + ceil_div(rest * row_words, rate)


def compute_cost(
    geometry: Geometry,
    layout: Layout,
    core: Core,
    channels: Any,
    rows: Any,
    width: Any,
    in_channels: Any = 1,
    first: Any = 1,
    last: Any = 1,
) -> ComputeCost:
    kind, columns = geometry.kind, geometry.columns
    blocks, outputs = ceil_div(width, core.p_ox), channels * rows * width
    prefetch = ceil_div(line_stride(geometry) + 1, 2) - 1  # C_pfetch
    line_words = (width - blocks) * columns.stride + blocks * columns.span
    taps = in_channels * geometry.taps
    if kind == Kind.CONV:
        load_words, store_words = (1 + (core.psum_words - 1) * (1 - end) for end in (first, last))
        lines = rows * ceil_div(channels, core.p_of) * in_channels * geometry.rows.kernel
        moves = _block_moves(channels, load_words, core) + _block_moves(channels, store_words, core)
        biases = outputs if layout == Layout.TRANSPOSED else channels * rows * blocks
        starts = first * biases + (1 - first) * outputs * load_words
        loads = lines * line_words + channels * rows * blocks * taps + starts
        cycles = blocks * (lines * (prefetch + columns.kernel) + rows * moves)
        if geometry.channel_scales:
            cycles += last * rows * blocks * ceil_div(channels, core.p_of)
            loads += last * rows * blocks * channels
        return ComputeCost(cycles, outputs * taps, 0, loads, outputs * store_words)
    if kind in (Kind.ADD, Kind.COPY):
        terms = 2 if kind == Kind.ADD else 1
        cycles = rows * blocks * (terms + 1) * _block_moves(channels, 1, core)
        return ComputeCost(cycles, 0, outputs * (terms - 1), outputs * terms, outputs)
    lines = rows * geometry.rows.kernel
    moves = rows * (2 * _block_moves(1, 1, core) + geometry.channel_scales)
    if layout == Layout.STACKED:
        overlap = geometry.rows.kernel - geometry.rows.stride
        lines = rows * geometry.rows.stride + ceil_div(rows, core.p_of) * overlap
        moves = (
            2 * _block_moves(rows, 1, core) + ceil_div(rows, core.p_of) * geometry.channel_scales
        )
    tap_cycles = 1 if kind == Kind.DEPTHWISE else core.vector_cycles
    cycles = channels * blocks * (lines * (prefetch + columns.kernel * tap_cycles) + moves)
    loads = channels * lines * line_words
    if kind == Kind.DEPTHWISE:
        return ComputeCost(
            cycles,
            outputs * taps,
            0,
            loads + channels * rows * blocks * (taps + geometry.bias_pitch),
            outputs,
        )
    if kind == Kind.AVERAGE:
        cycles += channels * rows * (width if columns.counted else blocks) * core.vector_cycles
    return ComputeCost(cycles, 0, outputs * (taps + (kind == Kind.AVERAGE)), loads, outputs)
