"""Tiles each core's slice as a pipeline.

Every turn waits once, starts loading what later turns need and storing what earlier ones made,
and then computes. An operand that lasts several turns moves in as many parts, so that it never
holds up the others in the DMANI's queue.
"""

from collections.abc import Mapping
from contextlib import ExitStack

from compiler.ir.builder import Builder
from compiler.ir.nest import Move, Nest, Shared
from compiler.ir.operator import FILTERS, IFMAP, OFMAP, Role
from compiler.ir.plans import Choice, PipelinePlan
from compiler.ir.sizes import Span
from compiler.nest_passes.tiling.ahead import load_ahead, loading_cores
from compiler.nest_passes.tiling.chain import compute_chain
from compiler.nest_passes.tiling.parts import WHOLE, Part, move_part
from compiler.nest_passes.tiling.slice import Slice
from grammars.languages.expr import Expr, equal, less, minimum
from grammars.target.machine import Core

Load = tuple[Role, Expr, Part]  # an operand, which of its versions, and which part of that


class _Pipeline:
    def __init__(self, choice: Choice, core: Core) -> None:
        assert isinstance(choice.plan, PipelinePlan)
        self.choice, self.work, self.plan, self.core = choice, choice.work, choice.plan, core
        self.b = Builder()
        self.cores = max(self.plan.cores, loading_cores(choice.ahead, core) if choice.ahead else 0)
        self.slice = Slice(self.b, choice, core)
        self.cadence = self.slice.cadence
        self.loaded = [operand.role for operand in self.work.operands if operand.role != OFMAP]

    def group_of(self, role: Role) -> Role:
        """The name under which an operand may be forwarded. All filters go together."""
        return FILTERS if self.work.by_role[role].own_role == FILTERS else role

    def move(self, role: Role, version: Expr, part: Part) -> None:
        b, work, load = self.b, self.work, role != OFMAP
        counters = self.slice.counters(version * self.cadence.period(role))
        tile, alive = self.slice.tile(counters, work.varies_with[role])
        region = work.regions(work.patches(tile))[role]
        row_step = work.row_step if role == IFMAP else 1
        rows = b.let("lines", ((region.rows.length - 1) // row_step + 1) * alive)
        kept = b.let("kept", minimum(counters["row"], 1) * self.cadence.kept(role))
        channels = b.span("plane", "planes", region.channels)
        columns = b.span("left", "words", region.columns)
        top = b.let("top", region.rows.start)
        whole = Move(load, role, image=region.image, channels=channels, row=top, columns=columns)
        move_part(
            b, whole, self.slice.buffer(role, version), Span(kept, rows - kept), part, row_step
        )

    def load(self, loads: list[Load], turn: Expr, conditions: Mapping[Role, Expr]) -> None:
        """Those that other cores wait for come first, except at the very start."""
        groups = list(dict.fromkeys(self.group_of(role) for role, _, _ in loads))
        for group in sorted(groups, key=lambda name: (name in self.plan.forward) == (turn == 0)):
            members = [load for load in loads if self.group_of(load[0]) == group]
            # Whichever of them changes most often decides for how long the group takes turns.
            busiest = min((role for role, _, _ in members), key=self.cadence.period)
            with (
                self.b.when(conditions.get(busiest, 1)),
                self.b.nested(lambda body, group=group: (Shared(group, turn, body),)),  # type: ignore[misc]
            ):
                for role, version, part in members:
                    with (
                        self.b.when(1 if role == busiest else conditions.get(role, 1)),
                        self.b.scope(),
                    ):
                        self.move(role, version, part)

    def turn(self, turn: Expr, counters: Mapping[str, Expr]) -> None:
        b, cadence, turns = self.b, self.cadence, self.slice.turns
        b.emit("wait")
        periods = {role: cadence.period(role) for role in self.loaded if cadence.copies(role) > 1}
        self.load(
            [
                (role, turn // period + 1, Part(turn % period, period))
                for role, period in periods.items()
            ],
            turn + 1,
            {role: less(turn, turns - period) for role, period in periods.items()},
        )
        inner = cadence.counts["inner"]
        if cadence.copies(OFMAP) > 1:
            with b.when(less(inner - 1, turn)):
                self.move(
                    OFMAP, b.let("previous", turn // inner - 1), Part(counters["inner"], inner)
                )
        if ahead := self.choice.ahead:
            spreads = self.choice.spreads_ahead
            with b.when(1 if spreads else equal(turn, turns - 1)):
                load_ahead(
                    b,
                    ahead,
                    self.choice.ahead_share,
                    self.cores,
                    Part(turn, turns) if spreads else WHOLE,
                    self.core,
                )
        with b.scope():
            compute_chain(b, self.slice, turn, counters)

    def build(self) -> None:
        b = self.b
        self.load([(role, 0, WHOLE) for role in self.loaded], 0, {})
        with ExitStack() as loops:
            counters: dict[str, Expr] = {}
            turn: Expr = 0
            for name, count in self.slice.loops:
                counters[name] = loops.enter_context(b.loop(f"{name}_tile", 0, count))
                turn = turn * count + counters[name]
            self.turn(b.let("turn", turn), counters)
        self.move(OFMAP, self.slice.turns // self.cadence.counts["inner"] - 1, WHOLE)
        b.emit("wait")


def tile_pipelined(choice: Choice, core: Core) -> Nest:
    """Cores that have no slice take part too, if the next step needs weights in their SRAM."""
    pipeline = _Pipeline(choice, core)
    b, cores = pipeline.b, pipeline.cores
    working = b.param("working", [int(index < choice.plan.cores) for index in range(cores)])
    with b.when(working):
        pipeline.build()
    if choice.ahead:
        with b.when(equal(working, 0)):
            load_ahead(b, choice.ahead, choice.ahead_share, cores, WHOLE, core)
    return Nest(choice.work, b.body, cores, b.per_core, pipeline.slice.buffers)
