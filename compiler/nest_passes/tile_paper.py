"""Tiles a layer as Algorithm 2 of Bytyn et al. does, over the slices that each core is dealt."""

from dataclasses import replace
from itertools import groupby, pairwise, product

from compiler.ir.builder import Builder
from compiler.ir.nest import Compute, Move, Nest, Rows
from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import Grid, PaperPlan, Tile, even_cuts
from compiler.ir.sizes import Patch, Region, Size, Span, ceil_div
from compiler.ir.work import PSUMS, Work
from grammars.languages.expr import Expr, Var, equal, less, maximum, minimum
from grammars.target.machine import Core

OUTPUT_ROWS = 3  # one arriving, one accumulating, one leaving


def ring_rows(work: Work) -> int:
    """The input rows under one output row, and those that arrive for the next."""
    return int(
        work.regions(work.patches(Tile(1, 1, 2, 1).patch))[IFMAP].rows.length
        + (not work.is_regular)
    )


def by_row(work: Work) -> list[Role]:
    """The operands, other than the ifmap, that are loaded for each output row."""
    return [
        role
        for role in work.by_role
        if role not in (IFMAP, OFMAP) and "row" in work.varies_with[role]
    ]


def buffers(work: Work, tile: Tile, core: Core) -> dict[str, Size]:
    """N_sram_alloc, by buffer."""
    regions, (operator,) = work.regions(work.patches(tile.patch)), work.stages
    wide = 1 + (core.psum_words - 1) * (tile.in_channels < work.geometry.in_channels)
    words = {
        role: regions[role].words * (2 if role in by_row(work) else 1) for role in work.by_role
    }
    words[IFMAP] = regions[IFMAP].channels.length * ring_rows(work) * regions[IFMAP].columns.length
    words[OFMAP] = words[OFMAP] * OUTPUT_ROWS * wide
    scratch = operator.scratch_words(tile.patch, core)
    return words if isinstance(scratch, int) and not scratch else words | {"scratch": scratch}


def share(slices: Size, cores: Size, member: Size) -> Size:
    """The first slice of a team's member. Neighbouring slices go to one core, to be stitched."""
    return member * slices // cores


def stitched_boxes(work: Work, plan: PaperPlan) -> list[tuple[int, Grid]]:
    """Each core with the ranges of output that it computes: one for each band of channels."""
    geometry, depth, width = work.geometry, plan.slice_channels, plan.slice_width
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
            found.append(
                (core, Grid((0, geometry.batch), groups, channels, (0, geometry.rows.out), columns))
            )
    return found


class _Algorithm:
    def __init__(self, work: Work, tile: Tile, core: Core) -> None:
        self.b, self.work, self.tile, self.core = Builder(), work, tile, core
        self.full = work.regions(work.patches(tile.patch))

    def regions(self, patch: Patch, row: Expr = 0) -> dict[Role, Region]:
        return self.work.regions([patch._replace(out=patch.out._replace(rows=Span(row, 1)))])

    def buffer(self, role: Role, first: Expr = 0, slots: int = 0, widening: int = 1) -> Rows:
        pitch = self.full[role].columns.length * widening
        return Rows(Var(role), self.full[role].channels.length * pitch, pitch, first, slots)

    def move(self, role: Role, region: Region, buffer: Rows) -> Move:
        place = (region.image, region.channels, region.rows.start, region.columns)
        return Move(role != OFMAP, role, buffer.at(0), buffer.channel_stride, *place)

    def load_constants(self, patch: Patch, per_image: bool) -> None:
        """What stays for a whole sweep of the rows. Only the first inputs need the biases."""
        for role, region in self.regions(patch).items():
            moving = self.work.varies_with[role]
            if (
                role not in (IFMAP, OFMAP)
                and "row" not in moving
                and per_image == bool(moving & {"image", "column"})
            ):
                with self.b.when(1 if "inner" in moving else patch.first):
                    self.b.add(self.move(role, region, self.buffer(role)))

    def sweep_rows(self, patch: Patch) -> None:
        """The row loop, with the ring of input rows and the rotating output rows."""
        b, work, height = self.b, self.work, self.work.output.height
        wide = self.core.psum_words if patch.first != 1 else 1
        top = self.regions(patch)[IFMAP].rows
        ring = self.buffer(IFMAP, 0 - top.start, ring_rows(work))

        def load_inputs(begin: Expr, end: Expr) -> None:
            """The rows are chained, since Algorithm 2 loads them with one call."""
            with b.loop("in_row", begin, end) as row:
                region = self.regions(patch)[IFMAP]._replace(rows=Span(row, 1))
                load = self.move(IFMAP, region, ring.moved(row))
                b.add(replace(load, chain=less(row, end - 1)))

        def results(row: Expr) -> Rows:
            return self.buffer(OFMAP, row, OUTPUT_ROWS, wide)

        def psums(row: Expr) -> Move:
            out = self.regions(patch, row)[OFMAP]
            columns = Span(out.columns.start * wide, out.columns.length * wide)
            return self.move(PSUMS, out._replace(columns=columns), results(row))

        def load_for_row(row: Expr) -> None:
            for role in by_row(work):
                b.add(self.move(role, self.regions(patch, row)[role], self.buffer(role, row, 2)))
            with b.when(equal(patch.first, 0)):
                b.add(psums(row))

        load_inputs(top.start, top.end)
        load_for_row(0)
        b.emit("wait")
        with b.loop("row", 0, height) as row:
            now, coming = (self.regions(patch, each)[IFMAP].rows for each in (row, row + 1))
            with b.when(less(row + 1, height)):
                load_inputs(
                    now.end, now.end + work.geometry.rows.stride if work.is_regular else coming.end
                )
                load_for_row(row + 1)
            operands = {
                role: self.buffer(role, *((row, 2) if role in by_row(work) else ()))
                for role in work.by_role.keys() - {IFMAP, OFMAP}
            }
            here = patch._replace(out=self.regions(patch, row)[OFMAP])
            b.add(Compute(work.stages[0], here, ring.moved(now.start), results(row), operands))
            b.either(
                patch.last,
                self.move(OFMAP, here.out, results(row)),
                replace(psums(row), load=False),
            )
            b.emit("wait", pending=1 if work.by_role[OFMAP].moves_at_once else 0)
        b.emit("wait")

    def slice(self, group: Expr, channels: tuple[Expr, Expr], columns: tuple[Expr, Expr]) -> None:
        b, tile, geometry = self.b, self.tile, self.work.geometry
        with (
            b.tiles("channel", "channels", channels, tile.out_channels) as own,
            b.tiles(
                "in_channel", "in_channels", (0, geometry.in_channels), tile.in_channels
            ) as inner,
        ):
            planes = Span(b.let("plane", group * geometry.out_channels + own.start), own.length)
            first = b.let("first", equal(inner.start, 0))
            last = b.let("last", less(geometry.in_channels - 1, inner.start + tile.in_channels))
            patch = Patch(Region(0, planes), inner, group, first, last)
            self.load_constants(patch, per_image=False)
            with (
                b.loop("image", 0, geometry.batch) as image,
                b.tiles("column", "width", columns, tile.out_width) as strip,
            ):
                patch = patch._replace(out=Region(image, planes, columns=strip))
                self.load_constants(patch, per_image=True)
                self.sweep_rows(patch)


def tile_paper(work: Work, plan: PaperPlan, core: Core) -> Nest:
    algorithm, geometry = _Algorithm(work, plan.tile, core), work.geometry
    b, across = algorithm.b, ceil_div(geometry.columns.out, plan.slice_width)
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
        last_slice = minimum(end - band * across, across)
        column_end = minimum(last_slice * plan.slice_width, geometry.columns.out)
        channels = (first_channel, b.let("channel_end", channel_end))
        columns = (b.let("column_begin", first_column), b.let("column_end", column_end))
        algorithm.slice(group, channels, columns)
    return Nest(work, b.body, plan.cores, b.per_core, buffers(work, plan.tile, core))
