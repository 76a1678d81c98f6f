"""Turns loads of the padded ifmap into loads of the real one."""

from dataclasses import replace

from compiler.ir.builder import Builder, expand
from compiler.ir.layers import Axis, Kind
from compiler.ir.nest import Move, Nest
from compiler.ir.work import Role, ceil_div
from grammars.languages.expr import Expr, apply, equal, less, maximum, minimum
from grammars.languages.isa import WORD_MIN


def _real_row(b: Builder, move: Move, rows: Axis) -> tuple[Expr, Expr]:
    """The stored row at a padded position, and whether there is one."""
    if not rows.is_padded:
        return move.row - rows.pad, 1
    offset = b.let("offset", move.row - rows.pad)
    real = apply(">=", offset, 0) * less(offset, rows.size * rows.upsample)
    return offset // rows.upsample, b.let("real", real * equal(offset % rows.upsample, 0))


def _real_columns(b: Builder, move: Move, columns: Axis) -> tuple[Expr, Expr, Expr]:
    """The first stored column under a load, how many there are, and the padding before them."""
    start = move.column - columns.pad
    if not columns.is_padded:
        return start, move.words, 0
    first = b.let("real_column", maximum(ceil_div(start, columns.upsample), 0))
    end = minimum(ceil_div(start + move.words, columns.upsample), columns.size)
    count = b.let("real_words", maximum(end - first, 0))
    return first, count, b.let("margin", minimum(first * columns.upsample - start, move.words))


def _pad(nest: Nest, from_dram: bool) -> Nest:
    geometry = nest.work.geometry
    rows, columns = geometry.rows, geometry.columns
    value = WORD_MIN if geometry.kind == Kind.MAX else 0

    def write(b: Builder, move: Move) -> None:
        def fill(offset: Expr, words: Expr) -> None:
            if words != 0:
                runs = {"runs": move.channels, "sram_stride": move.sram_stride}
                b.emit("fill", sram=move.sram + offset, words=words, value=value, **runs)

        if move.role != Role.IFMAP:
            b.add(move)
            return
        row, real = _real_row(b, move, rows)
        column, words, margin = _real_columns(b, move, columns)
        inner = replace(move, row=row, column=column, words=words)
        if from_dram:
            b.add(
                replace(
                    inner,
                    words=words * real,
                    before=margin,
                    after=move.words - margin - words * real,
                )
            )
            return
        with b.when(1 if columns.upsample > 1 else equal(real, 0)):
            fill(0, move.words)
        with b.when(real):
            if columns.upsample == 1:
                fill(0, margin)
                fill(margin + words, move.words - margin - words)
            chain = 0 if rows.is_padded or columns.is_padded else move.chain  # fills break it
            b.add(replace(inner, sram=move.sram + margin, pitch=columns.upsample, chain=chain))

    return expand(nest, Move, write)


def pad_on_core(nest: Nest) -> Nest:
    """The core fills in the padding, and loads only what is real."""
    return _pad(nest, from_dram=False)


def pad_from_dram(nest: Nest) -> Nest:
    """A convolution's zeros cross the NoC with its ifmap, as in Bytyn et al."""
    geometry = nest.work.geometry
    plain = geometry.rows.upsample == geometry.columns.upsample == 1
    return _pad(nest, from_dram=plain and geometry.kind.has_weights)
