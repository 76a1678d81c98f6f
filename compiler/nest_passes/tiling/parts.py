"""Moving a tile in several parts, each with about as many words."""

from dataclasses import replace
from typing import NamedTuple

from compiler.ir.builder import Builder
from compiler.ir.nest import Move, Rows
from compiler.ir.sizes import ONE, Span, ceil_div
from grammars.languages.expr import Expr, equal, maximum, minimum


class Part(NamedTuple):
    number: Expr
    of: Expr


WHOLE = Part(0, 1)


def move_part(
    b: Builder, whole: Move, buffer: Rows, lines: Span, part: Part, row_step: int = 1
) -> None:
    """Some of a tile's `lines`, whose first row `whole` describes.

    The lines' channels are counted through, and the part is the run `low .. high` of that count.
    """
    first, channels = whole.channels
    begin, end = lines.start, lines.end
    if lines.length == 1 and channels == 1:  # too little to divide
        with b.when(equal(part.number, 0)):
            b.add(replace(whole, sram=buffer.at(begin)))
        return
    low: Expr = 0
    if part.of != 1:
        total = b.let("total", maximum(lines.length, 0) * channels)
        share = b.let("share", ceil_div(total, part.of))
        low = b.let("part_begin", minimum(part.number * share, total) + begin * channels)
        high = b.let("part_end", minimum(low + share, total + begin * channels))
        if lines != ONE:
            begin, end = low // maximum(channels, 1), ceil_div(high, maximum(channels, 1))
    with b.loop("line", begin, end) as line:
        skip: Expr = 0
        count = channels
        if part.of != 1:
            skip = b.let("skip", maximum(low - line * channels, 0))
            count = b.let("count", minimum(high - line * channels, channels) - skip)
        some = replace(whole, row=whole.row + line * row_step, channels=Span(first + skip, count))
        b.add(replace(some, sram=buffer.at(line, skip), sram_stride=buffer.channel_stride))
