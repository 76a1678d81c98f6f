"""One turn's arithmetic: each stage of the chain in order, from one buffer into the next.

An inner result holds the whole region that the next stage reads. Only its real part is computed:
what lies in the padding is filled in, and rows that the tile above has made are kept.
"""

from collections.abc import Mapping
from dataclasses import replace

from compiler.ir.builder import Builder
from compiler.ir.nest import Compute, Move, Rows
from compiler.ir.operator import IFMAP
from compiler.ir.sizes import Patch, Region, Span
from compiler.ir.work import COUNTERS, Work, prefix
from compiler.nest_passes.tiling.slice import Slice
from grammars.languages.expr import Expr, Var, equal, less, maximum, minimum

PROBE = Var("probe")


def probe_role(stage: int) -> str:
    return f"{prefix(stage)}probe"


def _overhangs(work: Work, stage: int) -> tuple[bool, bool]:
    """Whether a stage's region can lie partly in the padding: by rows, and by columns."""
    _, _, height, width = work.stages[stage].geometry.output
    _, _, rows, columns = work.whole[stage].out
    uneven = not all(later.traits.regular for later in work.stages[stage + 1 :])
    return (
        uneven or rows.start < 0 or rows.end > height,
        uneven or columns.start < 0 or columns.end > width,
    )


def _real_part(b: Builder, work: Work, stage: int, region: Region, kept: Expr) -> Region:
    def within(name: str, span: Span, size: int, overhangs: bool) -> Span:
        if not overhangs:
            return b.span(f"first_{name}", f"{name}_count", span)
        start = b.let(f"first_{name}", minimum(maximum(span.start, 0), span.end))
        return Span(start, b.let(f"{name}_count", maximum(minimum(span.end, size) - start, 0)))

    (_, _, height, width), overhangs = work.stages[stage].geometry.output, _overhangs(work, stage)
    new_rows = Span(region.rows.start + kept, region.rows.length - kept)
    rows = within("row", new_rows, height, overhangs[0])
    return region._replace(rows=rows, columns=within("column", region.columns, width, overhangs[1]))


def _fill_margins(
    b: Builder, work: Work, stage: int, region: Region, real: Region, buffer: Rows
) -> None:
    by_rows, by_columns = _overhangs(work, stage)
    value, height = work.stages[stage + 1].traits.padding_word, work.stages[stage].geometry.rows.out
    rows, columns = region.rows, region.columns
    if by_rows:
        above = minimum(maximum(0 - rows.start, 0), rows.length)
        below = b.let("below", minimum(maximum(height - rows.start, 0), rows.length))
        for first, count in ((0, above), (below, rows.length - below)):
            b.emit("fill", sram=buffer.at(first), words=count * buffer.row_stride, value=value)
    if by_columns:
        lines = rows.length * (buffer.row_stride // buffer.channel_stride)
        left, right = real.columns.start - columns.start, real.columns.end - columns.start
        for first, count in ((0, left), (right, columns.length - right)):
            runs = {"runs": lines, "sram_stride": buffer.channel_stride}
            b.emit("fill", sram=buffer.at(0, 0, first), words=count, value=value, **runs)


def _probe(b: Builder, stage: int, real: Region, result: Rows) -> None:
    """Dead code, until `verify` wants to know which layer of a step went wrong."""
    with b.when(PROBE):
        with b.loop("line", 0, real.rows.length) as line:
            place = (real.image, real.channels, real.rows.start + line, real.columns)
            b.add(Move(False, probe_role(stage), result.at(line), result.channel_stride, *place))
        b.emit("wait")


def _stage(b: Builder, part: Slice, stage: int, patch: Patch, turn: Expr, row_tile: Expr) -> None:
    work, cadence = part.work, part.cadence
    operator, out_tile = work.stages[stage], turn // cadence.counts["inner"]
    region = patch.out._replace(
        rows=b.span("top", "height", patch.out.rows),
        columns=b.span("left", "width", patch.out.columns),
    )
    patch, buffer = patch._replace(out=region), part.result(stage, out_tile)
    halo = cadence.kept(stage)
    if halo and cadence.owner(stage) == stage:
        with b.when(less(0, row_tile)):
            last_rows = buffer.at(cadence.regions[stage].rows.length - halo)
            b.emit("copy", sram=buffer.at(0), source=last_rows, words=halo * buffer.row_stride)
    real = patch._replace(out=_real_part(b, work, stage, region, minimum(row_tile, 1) * halo))

    def placed(rows: Rows, held: Region, used: Region, row_step: int = 1) -> Rows:
        down = (used.rows.start - held.rows.start) // row_step
        return rows.moved(
            b.let("down", down), b.let("across", used.columns.start - held.columns.start)
        )

    row_step = work.row_step if stage == 0 else 1
    source = (
        part.result(stage - 1, out_tile)
        if stage
        else part.buffer(IFMAP, turn // cadence.period(IFMAP))
    )
    source = placed(source, operator.needs(patch), operator.needs(real), row_step)
    held, operands = operator.operands(patch), {}
    for role, used in operator.operands(real).items():
        name = prefix(stage) + role
        operands[role] = placed(part.buffer(name, turn // cadence.period(name)), held[role], used)
    result = placed(buffer, region, real.out)
    compute = Compute(operator, real, source, result, operands, prefix(stage), row_step)
    if cadence.wrapped and stage == 0:  # all rows are one, with the padding between them
        length = (real.out.rows.length - 1) * source.row_stride + real.out.columns.length
        one_row = real.out._replace(rows=Span(0, 1), columns=Span(0, b.let("length", length)))
        compute = replace(compute, patch=real._replace(out=one_row))
    b.add(compute)
    if stage + 1 < len(work.stages):
        with b.when(patch.last):
            _probe(b, stage, real.out, result)
            if cadence.owner(stage + 1) != cadence.owner(stage):
                _fill_margins(b, work, stage, region, real.out, buffer)


def compute_chain(b: Builder, part: Slice, turn: Expr, counters: Mapping[str, Expr]) -> None:
    work, cadence, inner = part.work, part.cadence, counters["inner"]
    tile, alive = part.tile(counters, COUNTERS)
    last = b.let("last", equal(inner, cadence.counts["inner"] - 1))
    tile = tile._replace(first=b.let("first", equal(inner, 0)), last=last)
    with b.when(alive):
        for stage, patch in enumerate(work.patches(tile)):
            # Stages before the anchor run when their result changes, later ones on finished sums.
            due: Expr = last if stage > work.anchor else 1
            if stage < work.anchor:
                due = equal(turn % cadence.period(stage), 0)
            with b.when(due), b.scope():
                _stage(b, part, stage, patch, turn, counters["row"])
