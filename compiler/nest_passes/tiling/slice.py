"""A core's slice of a step: where the tile of each turn lies, and where its buffers are."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import pairwise
from math import prod

from compiler.ir.builder import Builder
from compiler.ir.cadence import FILTERS_STAY, INPUTS_STAY, Cadence
from compiler.ir.nest import Rows
from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import Choice, Cuts, Grid, PipelinePlan, boxes, cuts_of, widest
from compiler.ir.sizes import Patch, Region, Span, ceil_div
from grammars.languages.expr import Expr, Var, less, maximum, minimum
from grammars.target.machine import Core


def cadence_of(choice: Choice, core: Core) -> Cadence:
    plan = choice.plan
    assert isinstance(plan, PipelinePlan)
    extent = Grid(*map(widest, cuts_of(choice.work, plan.slices, core)))
    return Cadence(choice.work, extent, plan.tile, plan.inputs_stay, core)


def early(role: Role) -> str:
    """The buffer of a first tile of weights that the step before has loaded."""
    return f"{role}_early"


def early_words(choice: Choice, core: Core) -> dict[str, int]:
    """Those buffers lie apart from the step's others, since they live longer."""
    regions = cadence_of(choice, core).regions if choice.preloaded else {}
    weights = (operand.role for operand in choice.work.operands if operand.is_weights)
    return {early(role): regions[role].words for role in weights if regions}


def _may_be_empty(cuts: Cuts, size: int) -> bool:
    """All cores take the same turns, so those with a smaller slice may have tiles of nothing."""
    shortest = min(end - begin for begin, end in pairwise(cuts))
    return bool((ceil_div(widest(cuts), size) - 1) * size >= shortest)


class Slice:
    def __init__(self, b: Builder, choice: Choice, core: Core) -> None:
        assert isinstance(choice.plan, PipelinePlan)
        self.b, self.work, self.plan = b, choice.work, choice.plan
        self.cuts = cuts_of(self.work, self.plan.slices, core)
        self.cadence = cadence_of(choice, core)
        self.early = early_words(choice, core)
        names = ("image", "group", "channel", "row", "column")
        self.bounds = Grid(
            *(
                (
                    b.param(f"{name}_begin", [r[0] for r in ranges]),
                    b.param(f"{name}_end", [r[1] for r in ranges]),
                )
                for name, ranges in zip(names, zip(*boxes(self.cuts), strict=True), strict=True)
            )
        )
        counts: dict[str, Expr] = dict(self.cadence.counts)
        if counts["group"] != 1:
            counts["group"] = self.bounds.groups[1] - self.bounds.groups[0]
        order = INPUTS_STAY if self.plan.inputs_stay else FILTERS_STAY
        self.loops = [(name, counts[name]) for name in order]
        self.turns = counts.pop("group") * prod(counts.values())

    @property
    def buffers(self) -> dict[str, int]:
        words = {
            name: size - self.early.get(early(name), 0)
            for name, size in self.cadence.buffers.items()
        }
        return {name: size for name, size in words.items() if size}

    def counters(self, turn: Expr) -> dict[str, Expr]:
        counters = {}
        for name, count in reversed(self.loops[1:]):
            counters[name], turn = turn % count, turn // count
        return counters | {"group": 0 if self.loops[0][1] == 1 else turn}

    def _along(
        self, name: str, bounds: tuple[Expr, Expr], cuts: Cuts, index: Expr, size: int
    ) -> Span:
        start = self.b.let(name, bounds[0] + index * size)
        lengths = {end - begin for begin, end in pairwise(cuts)}
        if len(lengths) == 1 and min(lengths) % size == 0:
            return Span(start, size)
        length = minimum(bounds[1] - start, size)
        return Span(
            start,
            self.b.let(f"{name}s", maximum(length, 0) if _may_be_empty(cuts, size) else length),
        )

    def tile(self, counters: Mapping[str, Expr], loops: Collection[str]) -> tuple[Patch, Expr]:
        """A turn's tile, and whether it has anything in it along the named loops."""
        tile, bounds, cuts = self.plan.tile, self.bounds, self.cuts
        geometry, inputs = self.work.geometry, (0, self.work.geometry.in_channels)
        group, image = bounds.groups[0] + counters["group"], bounds.images[0] + counters["image"]
        channels = self._along(
            "channel",
            bounds.out_channels,
            cuts.out_channels,
            counters["channel"],
            tile.out_channels,
        )
        rows = self._along("row", bounds.rows, cuts.rows, counters["row"], tile.out_rows)
        columns = self._along(
            "column", bounds.columns, cuts.columns, counters["column"], tile.out_width
        )
        inner = self._along("in_channel", inputs, inputs, counters["inner"], tile.in_channels)
        filled = {
            "image": (cuts.images, 1, less(image, bounds.images[1])),
            "row": (cuts.rows, tile.out_rows, minimum(rows.length, 1)),
            "column": (cuts.columns, tile.out_width, minimum(columns.length, 1)),
        }
        alive: Expr = 1
        for name, (axis, size, condition) in filled.items():
            alive *= condition if name in loops and _may_be_empty(axis, size) else 1
        planes = channels._replace(start=group * geometry.out_channels + channels.start)
        return Patch(Region(image, planes, rows, columns), inner, group), self.b.let("alive", alive)

    def _rows(self, base: Expr, key: Role | int, planar: bool, widening: int = 1) -> Rows:
        """[row][channel][column], or if `planar`, [channel][row][column]."""
        _, channels, rows, _ = self.cadence.regions[key]
        pitch = self.cadence.pitch(key)
        if planar:
            return Rows(base, pitch, rows.length * pitch * widening)
        return Rows(base, channels.length * pitch * widening, pitch * widening)

    def _half(self, role: Role, version: Expr, words: int) -> Expr:
        odd: Expr = version % self.cadence.copies(role)
        if early(role) in self.early:
            return Var(early(role)) + odd * (Var(role) - Var(early(role)))
        return Var(role) + odd * words

    def result(self, stage: int, version: Expr) -> Rows:
        """`version` counts the step's output tiles."""
        cadence, owner = self.cadence, self.cadence.owner(stage)
        name = cadence.buffer_name(stage)
        half = cadence.buffers[name] // cadence.copies(OFMAP)
        base = self._half(OFMAP, version, half) if name == OFMAP else Var(name)
        return self._rows(base, owner, cadence.wrapped and owner == 0, cadence.widening(stage))

    def buffer(self, role: Role, version: Expr) -> Rows:
        cadence = self.cadence
        if role == OFMAP:
            return self.result(len(self.work.stages) - 1, version)
        if role == IFMAP and (kept := cadence.kept(IFMAP)):
            # Each tile adds its new rows to the ring, and the first of a sweep its halo too.
            advance = cadence.regions[IFMAP].rows.length - kept
            head = self.b.let(
                "ring_head", version * advance + version // cadence.counts["row"] * kept
            )
            return replace(
                self._rows(Var(IFMAP), IFMAP, False), first=head, slots=cadence.ring_rows
            )
        base = self._half(role, version, cadence.regions[role].words)
        return self._rows(base, role, cadence.wrapped and role == IFMAP)
