"""Tiles a layer as Algorithm 2 of Bytyn et al. does, over the slices that each core is dealt."""

from dataclasses import dataclass, replace
from itertools import groupby, pairwise, product
from typing import Any

from compiler.ir.builder import Builder
from compiler.ir.layers import Geometry, Kind
from compiler.ir.nest import Compute, Move, Nest, Rows
from compiler.ir.plans import Grid, PaperPlan, Tile, even_cuts
from compiler.ir.work import Role, Work, ceil_div
from grammars.languages.expr import Expr, Var, equal, less, maximum, minimum
from grammars.target.machine import Core

OUTPUT_ROWS = 3  # one arriving, one accumulating, one leaving


def buffers(geometry: Geometry, tile: Tile, core: Core) -> dict[str, Any]:
    """N_sram_alloc, by buffer."""
    channels = tile.out_channels if geometry.kind.channelwise else tile.in_channels
    ring_rows = geometry.rows.span + geometry.rows.stride
    wide = 1 + (core.psum_words - 1) * (tile.in_channels < geometry.in_channels)
    words = {
        "ifmap": channels * ring_rows * geometry.columns.reach(tile.out_width),
        "ofmap": OUTPUT_ROWS * tile.out_width * tile.out_channels * wide,
    }
    if geometry.kind.has_weights:
        filters = tile.out_channels * tile.in_channels * geometry.taps
        words |= {"filters": filters, "biases": tile.out_channels * geometry.bias_pitch}
    return words


def share(slices: Any, cores: Any, member: Any) -> Any:
    """The first slice of a team's member. Neighbouring slices go to one core, to be stitched."""
    return member * slices // cores


def stitched_boxes(geometry: Geometry, plan: PaperPlan) -> list[tuple[int, Grid]]:
    """Each core with the ranges of output that it computes: one for each band of channels."""
    depth, width = plan.slice_channels, plan.slice_width
    across = ceil_div(geometry.columns.out, width)
    slices, found = across * ceil_div(geometry.out_channels, depth), []
    seats = product(pairwise(even_cuts(geometry.groups, plan.teams)), range(plan.team_cores))
    for core, (groups, seat) in enumerate(seats):
        dealt = range(
            share(slices, plan.team_cores, seat), share(slices, plan.team_cores, seat + 1)
        )
        for band, run in groupby(dealt, key=lambda number: number // across):
            places = [number % across for number in run]
            channels = (band * depth, min((band + 1) * depth, geometry.out_channels))
            columns = (places[0] * width, min((places[-1] + 1) * width, geometry.columns.out))
            found.append((core, Grid(groups, channels, (0, geometry.rows.out), columns)))
    return found


@dataclass(frozen=True)
class _Position:
    """Where a tile lies in the layer."""

    plane: Expr
    channels: Expr
    in_plane: Expr
    in_channels: Expr
    first: Expr
    last: Expr
    image: Expr = 0
    column: Expr = 0
    width: Expr = 0


def _sweep_rows(b: Builder, geometry: Geometry, tile: Tile, at: _Position, core: Core) -> None:
    """The row loop, with the ring of input rows and the rotating output rows."""
    rows = geometry.rows
    columns = geometry.columns
    channelwise = geometry.kind.channelwise
    in_width = columns.reach(tile.out_width)
    in_channels = tile.out_channels if channelwise else tile.in_channels
    ring = Rows(Var("ifmap"), in_channels * in_width, in_width, slots=rows.span + rows.stride)
    wide = core.psum_words if at.first != 1 else 1
    out_width = tile.out_width * wide
    out = Rows(Var("ofmap"), tile.out_channels * out_width, out_width, slots=OUTPUT_ROWS)
    planes = (at.plane, at.channels) if channelwise else (at.in_plane, at.in_channels)

    def load_inputs(begin: Expr, count: int) -> None:
        """The rows are chained, since Algorithm 2 loads them with one call."""
        with b.loop("in_row", begin, begin + count) as row:
            place = (row, at.column * columns.stride, columns.reach(at.width))
            load = Move(True, Role.IFMAP, ring.at(row), in_width, at.image, *planes, *place)
            b.add(replace(load, chain=less(row - begin, count - 1)))

    def output(load: bool, role: Role, row: Expr) -> Move:
        scale = wide if role == Role.PSUMS else 1
        place = (at.image, at.plane, at.channels, row, at.column * scale, at.width * scale)
        return Move(load, role, out.at(row), out_width, *place)

    def load_sums(row: Expr) -> None:
        if geometry.kind == Kind.ADD:
            b.add(output(True, Role.RESIDUAL, row))
        with b.when(equal(at.first, 0)):
            b.add(output(True, Role.PSUMS, row))

    load_inputs(0, rows.span)
    load_sums(0)
    b.emit("wait")
    with b.loop("row", 0, rows.out) as row:
        with b.when(less(row + 1, rows.out)):
            load_inputs(row * rows.stride + rows.span, rows.stride)
            load_sums(row + 1)
        source = replace(ring, first=row * rows.stride)
        result = replace(out, first=row)
        compute = Compute(
            geometry, source, result, at.channels, 1, at.width, origin=(row, at.column)
        )
        if geometry.kind.has_weights:
            filters = Rows(Var("filters"), 0, tile.in_channels * geometry.taps)
            compute = replace(compute, filters=filters, biases=Var("biases"))
            compute = replace(compute, in_channels=at.in_channels, first=at.first, last=at.last)
        b.add(replace(compute, residual=result) if geometry.kind == Kind.ADD else compute)
        b.either(at.last, output(False, Role.OFMAP, row), output(False, Role.PSUMS, row))
        b.emit("wait", pending=1)
    b.emit("wait")


def _load_weights(
    b: Builder, geometry: Geometry, tile: Tile, at: _Position, first_in: Expr
) -> None:
    if geometry.kind.has_weights:
        taps = geometry.taps
        filters = Move(
            True, Role.FILTERS, Var("filters"), tile.in_channels * taps, 0, at.plane, at.channels
        )
        b.add(replace(filters, column=first_in * taps, words=at.in_channels * taps))
        with b.when(at.first):
            column = at.plane * geometry.bias_pitch
            words = at.channels * geometry.bias_pitch
            b.add(Move(True, Role.BIASES, Var("biases"), 0, column=column, words=words))


def _slice(
    b: Builder,
    geometry: Geometry,
    tile: Tile,
    core: Core,
    group: Expr,
    channels: tuple[Expr, Expr],
    columns: tuple[Expr, Expr],
) -> None:
    total = geometry.in_channels
    with (
        b.tiles("channel", "channels", channels, tile.out_channels) as (channel, count),
        b.tiles("in_channel", "in_channels", (0, total), tile.in_channels) as (
            in_channel,
            in_count,
        ),
    ):
        at = _Position(
            plane=b.let("plane", group * geometry.out_channels + channel),
            channels=count,
            in_plane=group * total + in_channel,
            in_channels=in_count,
            first=b.let("first", equal(in_channel, 0)),
            last=b.let("last", less(total - 1, in_channel + tile.in_channels)),
        )
        _load_weights(b, geometry, tile, at, in_channel)
        with (
            b.loop("image", 0, geometry.batch) as image,
            b.tiles("column", "width", columns, tile.out_width) as (column, width),
        ):
            _sweep_rows(
                b, geometry, tile, replace(at, image=image, column=column, width=width), core
            )


def tile_paper(work: Work, plan: PaperPlan, core: Core) -> Nest:
    geometry, b = work.geometry, Builder()
    across = ceil_div(geometry.columns.out, plan.slice_width)
    slices = across * ceil_div(geometry.out_channels, plan.slice_channels)
    team_cuts = even_cuts(geometry.groups, plan.teams)
    seats = [divmod(index, plan.team_cores) for index in range(plan.cores)]
    group_begin = b.param("group_begin", [team_cuts[team] for team, _ in seats])
    group_end = b.param("group_end", [team_cuts[team + 1] for team, _ in seats])
    begin = b.param("slice_begin", [share(slices, plan.team_cores, seat) for _, seat in seats])
    end = b.param("slice_end", [share(slices, plan.team_cores, seat + 1) for _, seat in seats])
    with (
        b.loop("group", group_begin, group_end) as group,
        b.loop("band", begin // across, ceil_div(end, across)) as band,
    ):
        first_channel = b.let("channel_begin", band * plan.slice_channels)
        channel_end = minimum(first_channel + plan.slice_channels, geometry.out_channels)
        first_column = maximum(begin - band * across, 0) * plan.slice_width
        column_end = minimum(
            minimum(end - band * across, across) * plan.slice_width, geometry.columns.out
        )
        channels = (first_channel, b.let("channel_end", channel_end))
        columns = (b.let("column_begin", first_column), b.let("column_end", column_end))
        _slice(b, geometry, plan.tile, core, group, channels, columns)
    return Nest(work, b.body, plan.cores, b.per_core, buffers(geometry, plan.tile, core))
