"""Clips each load to the real image. The margins of the ifmap are filled in, or loaded as zeros."""

from dataclasses import replace

from compiler.ir.builder import Builder, expand
from compiler.ir.nest import Move, Nest
from compiler.ir.operator import IFMAP, OFMAP
from compiler.ir.sizes import Span
from grammars.languages.expr import Expr, apply, equal, less, maximum, minimum


def _pad(nest: Nest, from_dram: bool) -> Nest:
    work = nest.work
    regions, value = work.regions(work.whole), work.stages[0].traits.padding_word

    def write(b: Builder, move: Move) -> None:
        def fill(offset: Expr, words: Expr) -> None:
            if words != 0 and move.role == IFMAP:
                runs = {"runs": move.channels.length, "sram_stride": move.sram_stride}
                b.emit("fill", sram=move.sram + offset, words=words, value=value, **runs)

        if move.role not in regions or move.role == OFMAP:
            b.add(move)
            return
        (_, _, rows, columns), wanted = regions[move.role], move.columns
        _, _, height, width = work.by_role[move.role].access.extent
        # Where regions are irregular, any tile's may reach a little past the image.
        uneven = () if work.is_regular else work.varies_with[move.role]
        real: Expr = 1
        if rows.start < 0 or rows.end > height or "row" in uneven:
            real = b.let("real", apply(">=", move.row, 0) * less(move.row, height))
        stored = wanted
        margin: Expr = 0
        if columns.start < 0 or columns.end > width or "column" in uneven:
            first = b.let("real_column", maximum(wanted.start, 0))
            stored = Span(
                first, b.let("real_words", maximum(minimum(wanted.end, width) - first, 0))
            )
            margin = b.let("margin", minimum(first - wanted.start, wanted.length))
        if from_dram and move.role == IFMAP:
            words = stored.length * real
            zeros = {"before": margin, "after": wanted.length - margin - words}
            b.add(replace(move, columns=Span(stored.start, words), **zeros))
            return
        with b.when(equal(real, 0)):
            fill(0, wanted.length)
        with b.when(real):
            fill(0, margin)
            fill(margin + stored.length, wanted.length - margin - stored.length)
            chain = move.chain if real == 1 and stored == wanted else 0  # fills break it
            b.add(replace(move, sram=move.sram + margin, columns=stored, chain=chain))

    return expand(nest, Move, write)


def pad_on_core(nest: Nest) -> Nest:
    """The core fills in the padding, and loads only what is real."""
    return _pad(nest, from_dram=False)


def pad_from_dram(nest: Nest) -> Nest:
    """A convolution's zeros cross the NoC with its ifmap, as in Bytyn et al."""
    work = nest.work
    has_weights = any(operand.is_weights for operand in work.operands)
    return _pad(
        nest, from_dram=has_weights and work.is_regular and work.by_role[IFMAP].has_plain_rows
    )
