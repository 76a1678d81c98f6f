"""Tiles each core's slice as a pipeline.

Every step waits once, starts loading what later steps need and storing what earlier ones made,
and then computes. An operand that lasts several steps moves in as many parts, so that it never
holds up the others in the DMANI's queue.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

from compiler.ir.builder import Builder
from compiler.ir.cadence import Cadence
from compiler.ir.layers import Kind
from compiler.ir.nest import Compute, Move, Nest, Rows, Shared
from compiler.ir.plans import Cuts, Grid, PipelinePlan, cuts_of, widest
from compiler.ir.work import NO_POOL, Layout, Role, Window, Work, ceil_div
from grammars.languages.expr import Expr, Var, equal, less, maximum, minimum
from grammars.target.machine import Core


class Part(NamedTuple):
    number: Expr
    of: int


WHOLE = Part(0, 1)


def boxes(cuts: Grid) -> list[Grid]:
    """The begin and end along each axis, for core 0, 1, ..."""
    return [Grid(*box) for box in product(*(pairwise(axis) for axis in cuts))]


@dataclass(frozen=True)
class _Place:
    """Where a step's tile lies in the layer."""

    group: Expr
    image: Expr
    plane: Expr
    channels: Expr
    row: Expr
    rows: Expr
    column: Expr
    width: Expr
    in_channel: Expr
    in_channels: Expr
    row_tile: Expr

    def move(self, load: bool, role: Role, shrink: Window = NO_POOL) -> Move:
        """The tile's first row in a tensor of outputs."""
        return Move(
            load,
            role,
            image=self.image,
            channel=self.plane,
            channels=self.channels,
            row=self.row // shrink.rows,
            column=self.column // shrink.columns,
            words=self.width // shrink.columns,
        )


class _Pipeline:
    def __init__(self, work: Work, plan: PipelinePlan, core: Core) -> None:
        self.work = work
        self.geometry = work.geometry
        self.plan = plan
        self.tile = plan.tile
        self.b, self.cuts = Builder(), cuts_of(work, plan.slices, core)
        self.cadence = cadence = Cadence(
            work, Grid(*map(widest, self.cuts)), plan.tile, plan.inputs_stay
        )
        self.psum_words = cadence.psum_words(core.psum_words)
        self.bounds = Grid(*self._bounds())
        places = [("image", self.geometry.batch), ("column_tile", cadence.column_tiles)]
        places.append(("row_tile", cadence.row_tiles))
        channels = [("channel_tile", cadence.channel_tiles)]
        middle = places + channels if plan.inputs_stay else channels + places
        self.loops: list[tuple[str, int]] = [*middle, ("in_tile", cadence.in_tiles)]
        one_group = widest(self.cuts.groups) == 1
        self.groups = 1 if one_group else self.bounds.groups[1] - self.bounds.groups[0]
        self.steps = self.groups * (cadence.steps // widest(self.cuts.groups))

    def _bounds(self) -> Iterator[tuple[Expr, Expr]]:
        axes = zip(
            ("group", "channel", "row", "column"), zip(*boxes(self.cuts), strict=True), strict=True
        )
        for name, ranges in axes:
            begins, ends = zip(*ranges, strict=True)
            yield self.b.param(f"{name}_begin", begins), self.b.param(f"{name}_end", ends)

    def _counters(self, step: Expr) -> dict[str, Expr]:
        counters = {}
        for name, count in reversed(self.loops):
            counters[name], step = step % count, step // count
        return counters | {"group": 0 if self.groups == 1 else step}

    def _along(
        self,
        start_name: str,
        length_name: str,
        bounds: tuple[Expr, Expr],
        cuts: Cuts,
        index: Expr,
        size: int,
    ) -> tuple[Expr, Expr]:
        """The start and length of a tile. All cores take the same steps, so it may be empty."""
        start = self.b.let(start_name, bounds[0] + index * size)
        lengths = {end - begin for begin, end in pairwise(cuts)}
        if len(lengths) == 1 and min(lengths) % size == 0:
            return start, size
        length = minimum(bounds[1] - start, size)
        return start, self.b.let(
            length_name, maximum(length, 0) if self._may_be_empty(cuts, size) else length
        )

    @staticmethod
    def _may_be_empty(cuts: Cuts, size: int) -> bool:
        shortest = min(end - begin for begin, end in pairwise(cuts))
        return bool((ceil_div(widest(cuts), size) - 1) * size >= shortest)

    def place(self, counters: Mapping[str, Expr]) -> _Place:
        tile = self.tile
        bounds = self.bounds
        cuts = self.cuts
        total = self.geometry.in_channels
        group = bounds.groups[0] + counters["group"]
        channel, channels = self._along(
            "channel",
            "channels",
            bounds.out_channels,
            cuts.out_channels,
            counters["channel_tile"],
            tile.out_channels,
        )
        return _Place(
            group,
            counters["image"],
            group * self.geometry.out_channels + channel,
            channels,
            *self._along(
                "row", "rows", bounds.rows, cuts.rows, counters["row_tile"], tile.out_rows
            ),
            *self._along(
                "column",
                "width",
                bounds.columns,
                cuts.columns,
                counters["column_tile"],
                tile.out_width,
            ),
            *self._along(
                "in_channel",
                "in_channels",
                (0, total),
                (0, total),
                counters["in_tile"],
                tile.in_channels,
            ),
            counters["row_tile"],
        )

    def _half(self, name: str, words: int, version: Expr, period: int) -> Expr:
        return Var(name) + version % int(self.cadence.copies(period)) * words

    def ring(self, version: Expr) -> Rows:
        cadence = self.cadence
        rows = Rows(Var("ifmap"), cadence.input_channels * cadence.input_width, cadence.input_width)
        if not cadence.slides:
            return replace(
                rows, first=version % cadence.copies(cadence.input_period) * cadence.tile_rows
            )
        head = (
            version * (cadence.tile_rows - cadence.halo)
            + version // cadence.row_tiles * cadence.halo
        )
        return replace(rows, first=self.b.let("ring_head", head), slots=cadence.ring_rows)

    def filters(self, version: Expr) -> Rows:
        length = self.tile.in_channels * self.geometry.taps
        words = self.tile.out_channels * length
        return Rows(self._half("filters", words, version, self.cadence.filter_period), 0, length)

    def biases(self, version: Expr) -> Expr:
        return self._half("biases", self.cadence.bias_words, version, self.cadence.bias_period)

    def block(self, name: str, version: Expr) -> Rows:
        """The buffer of an output tile, of its residual, or of its pooled result."""
        rows, width = self.tile.out_rows, self.tile.out_width
        if name == "pooled":
            rows = rows // self.work.window.rows
            width = width // self.work.window.columns
        elif name == "ofmap":
            width, version = width * self.psum_words, 0 if self.work.pool else version
        row_words = self.tile.out_channels * width
        return Rows(
            self._half(name, rows * row_words, version, self.cadence.in_tiles), row_words, width
        )

    def _move(
        self, whole: Move, buffer: Rows, rows: tuple[Expr, Expr], part: Part, row_step: int = 1
    ) -> None:
        """Move a part of the rows and channels of a tile, whose first row `whole` describes."""
        b, channels, (begin, end) = self.b, whole.channels, rows
        low: Expr = 0
        if part.of > 1:
            total = b.let("total", maximum(end - begin, 0) * channels)
            share = b.let("share", ceil_div(total, part.of))
            low = b.let("part_begin", minimum(part.number * share, total) + begin * channels)
            high = b.let("part_end", minimum(low + share, total + begin * channels))
            if rows != (0, 1):
                begin = low // maximum(channels, 1)
                end = ceil_div(high, maximum(channels, 1))
        with b.loop("line", begin, end) as line:
            skip: Expr = 0
            if part.of > 1:
                skip = b.let("skip", maximum(low - line * channels, 0))
                channels = b.let("count", minimum(high - line * channels, channels) - skip)
            place = {"row": whole.row + line * row_step, "channel": whole.channel + skip}
            sram = {"sram": buffer.at(line, skip), "channels": channels}
            b.add(replace(whole, sram_stride=buffer.channel_stride, **place, **sram))  # type: ignore[arg-type]

    def load_ifmap(self, version: Expr, at: _Place, part: Part) -> None:
        geometry, cadence, tile = self.geometry, self.cadence, self.tile
        rows = at.rows * cadence.row_pitch + cadence.halo
        width = geometry.columns.reach(at.width)
        if self._may_be_empty(self.cuts.rows, tile.out_rows):
            rows *= minimum(at.rows, 1)
        if self._may_be_empty(self.cuts.columns, tile.out_width):
            rows *= minimum(at.width, 1)
        plane = at.group * geometry.in_channels + at.in_channel
        channels = at.in_channels
        if geometry.kind.channelwise:
            plane, channels = at.plane, at.channels
        whole = Move(
            True,
            Role.IFMAP,
            image=at.image,
            channel=plane,
            channels=channels,
            row=at.row * geometry.rows.stride,
            column=at.column * geometry.columns.stride,
            words=self.b.let("in_width", width),
        )
        kept = self.b.let("kept", minimum(at.row_tile, 1) * cadence.halo) if cadence.slides else 0
        row_step = geometry.rows.stride // cadence.row_pitch
        self._move(whole, self.ring(version), (kept, rows), part, row_step)

    def load_filters(self, version: Expr, at: _Place, part: Part) -> None:
        column = at.in_channel * self.geometry.taps
        words = at.in_channels * self.geometry.taps
        whole = Move(
            True, Role.FILTERS, channel=at.plane, channels=at.channels, column=column, words=words
        )
        self._move(whole, self.filters(version), (0, 1), part)

    def load_biases(self, version: Expr, at: _Place, part: Part) -> None:
        per_column = self.work.layout == Layout.TRANSPOSED
        pitch = self.geometry.bias_pitch
        column, words = (
            (at.column, at.width) if per_column else (at.plane * pitch, at.channels * pitch)
        )
        with self.b.when(equal(part.number, 0)):
            self.b.add(Move(True, Role.BIASES, self.biases(version), column=column, words=words))

    def load_residual(self, version: Expr, at: _Place, part: Part) -> None:
        self._move(
            at.move(True, Role.RESIDUAL),
            self.block("residual", version),
            (0, at.rows),
            part,
        )

    def store(self, version: Expr, part: Part) -> None:
        at = self.place(self._counters(version * self.cadence.in_tiles))
        buffer = self.block("pooled" if self.work.pool else "ofmap", version)
        self._move(
            at.move(False, Role.OFMAP, self.work.window),
            buffer,
            (0, at.rows // self.work.window.rows),
            part,
        )

    def operands(self) -> dict[Role, tuple[int, Callable[[Expr, _Place, Part], None]]]:
        """The period and the loader of each operand. Those that others wait for come first."""
        cadence = self.cadence
        operands = {Role.IFMAP: (cadence.input_period, self.load_ifmap)}
        if self.geometry.kind.has_weights:
            operands[Role.FILTERS] = (cadence.filter_period, self.load_filters)
            operands[Role.BIASES] = (cadence.bias_period, self.load_biases)
        if self.work.has_residual:
            operands[Role.RESIDUAL] = (cadence.in_tiles, self.load_residual)
        return {role: operands[role] for role in (*self.plan.forward, *operands)}

    def load(self, role: Role, turn: Expr, version: Expr, part: Part) -> None:
        period, loader = self.operands()[role]
        with self.b.nested(lambda body: (Shared(role, turn, body),)):
            loader(version, self.place(self._counters(version * period)), part)

    def compute(self, step: Expr, counters: Mapping[str, Expr]) -> None:
        b = self.b
        cadence = self.cadence
        geometry = self.geometry
        at = self.place(counters)
        out_tile, size = step // cadence.in_tiles, (at.channels, at.rows, at.width)
        result = self.block("ofmap", out_tile)
        source = self.ring(step // cadence.input_period)
        residual = self.block("residual", out_tile)
        last = b.let("last", equal(counters["in_tile"], cadence.in_tiles - 1))
        main = Compute(geometry, source, result, *size, cadence.row_pitch, (at.row, at.column))
        if geometry.kind.has_weights:
            main = replace(
                main,
                filters=self.filters(step // cadence.filter_period),
                biases=self.biases(step // cadence.bias_period),
                in_channels=at.in_channels,
                first=b.let("first", equal(counters["in_tile"], 0)),
                last=last,
                layout=self.work.layout,
            )
        b.add(replace(main, residual=residual) if geometry.kind == Kind.ADD else main)
        with b.when(last):
            if self.work.adds:
                b.add(Compute(self.work.add_geometry, result, result, *size, residual=residual))
            if self.work.pool:
                down, across = self.work.window
                pooled = (at.channels, at.rows // down, at.width // across)
                b.add(
                    Compute(self.work.pool, result, self.block("pooled", out_tile), *pooled, down)
                )

    def step(self, step: Expr, counters: Mapping[str, Expr]) -> None:
        b, cadence = self.b, self.cadence
        b.emit("wait")
        for role, (period, _) in self.operands().items():
            if cadence.steps > period:
                with b.when(less(step, self.steps - period)):
                    self.load(
                        role,
                        step + 1,
                        b.let("next", step // period + 1),
                        Part(step % period, period),
                    )
        if cadence.out_tiles > 1:
            with b.when(less(cadence.in_tiles - 1, step)):
                previous = b.let("previous", step // cadence.in_tiles - 1)
                self.store(previous, Part(counters["in_tile"], cadence.in_tiles))
        self.compute(step, counters)

    def build(self) -> None:
        b = self.b
        for role in sorted(self.operands(), key=lambda role: role in self.plan.forward):
            self.load(role, 0, 0, WHOLE)
        with ExitStack() as loops:
            counters: dict[str, Expr] = {}
            step: Expr = 0
            for name, count in [("group", self.groups), *self.loops]:
                counters[name] = loops.enter_context(b.loop(name, 0, count))
                step = step * count + counters[name]
            self.step(b.let("turn", step), counters)
        self.store(self.steps // self.cadence.in_tiles - 1, WHOLE)
        b.emit("wait")


def tile_pipelined(work: Work, plan: PipelinePlan, core: Core) -> Nest:
    pipeline = _Pipeline(work, plan, core)
    pipeline.build()
    buffers = pipeline.cadence.buffers(core.psum_words)
    return Nest(work, pipeline.b.body, plan.cores, pipeline.b.per_core, buffers)
