"""The loop-nest IR: a program's statements, plus those that passes have yet to lower."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import is_

from compiler.ir.operator import Operator, Role
from compiler.ir.sizes import ONE, Patch, Span
from compiler.ir.work import Work
from grammars.languages.expr import Expr, Var, variables
from grammars.languages.program import Block, Let, Loop, Statement, walk


@dataclass(frozen=True)
class Rows:
    """Image rows in SRAM. With `slots`, the rows form a ring."""

    base: Expr
    row_stride: int
    channel_stride: int
    first: Expr = 0
    slots: int = 0

    def at(self, row: Expr, channel: Expr = 0, column: Expr = 0) -> Expr:
        slot = (self.first + row) % self.slots if self.slots else self.first + row
        return self.base + slot * self.row_stride + channel * self.channel_stride + column

    def moved(self, rows: Expr = 0, columns: Expr = 0) -> "Rows":
        """The same buffer, seen from a later row and column."""
        return replace(self, base=self.base + columns, first=self.first + rows)


@dataclass(frozen=True)
class Move(Statement):
    """Some channels of part of one row, between a tensor and SRAM.

    Until the `pad` pass has clipped them, a load's row and columns may lie in the padding.
    """

    load: bool
    role: Role
    sram: Expr = 0
    sram_stride: int = 0
    image: Expr = 0
    channels: Span = ONE
    row: Expr = 0
    columns: Span = ONE
    before: Expr = 0  # zeros that are loaded with the words
    after: Expr = 0
    chain: Expr = 0  # whether the next load shares its packets

    @property
    def expressions(self) -> tuple[Expr, ...]:
        place = (self.image, *self.channels, self.row, *self.columns)
        return (self.sram, *place, self.before, self.after, self.chain)

    def __str__(self) -> str:
        box = f"{self.image}, {self.channels}, {self.row}, {self.columns}"
        margins = f" with zeros ({self.before}, {self.after})" if self.before or self.after else ""
        verb, way = ("load", "to") if self.load else ("store", "from")
        return f"{verb} {self.role}[{box}]{margins} {way} {self.sram}"


@dataclass(frozen=True)
class Shared(Statement):
    """Loads that all cores with the same part of a tensor make alike, for the `turn`-th time."""

    role: Role
    turn: Expr
    body: Block

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.turn,)

    @property
    def blocks(self) -> dict[str, Block]:
        return {"body": self.body}

    def __str__(self) -> str:
        return f"shared {self.role}, turn {self.turn}"


@dataclass(frozen=True)
class Compute(Statement):
    """An operator's arithmetic on one tile. Each buffer starts where the patch needs it to."""

    operator: Operator
    patch: Patch
    source: Rows
    result: Rows
    operands: Mapping[Role, Rows] = field(default_factory=dict)
    prefix: str = ""
    row_step: int = 1  # the source holds only every so many rows

    @property
    def scratch(self) -> Var:
        return Var("scratch")

    @property
    def row_pitch(self) -> int:
        """Source rows from one output row to the next."""
        return self.operator.geometry.rows.stride // self.row_step

    def setting(self, name: str) -> Var:
        """The parameter for one of the layer's numerics."""
        return Var(self.prefix + name)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        out, inner, _, first, last = self.patch
        buffers = (self.source, self.result, *self.operands.values())
        lengths = (out.channels.length, out.rows.length, out.columns.length, inner.length)
        geometry = self.operator.geometry
        uneven = geometry.rows.counted or geometry.columns.counted
        placed = uneven or not self.operator.traits.regular
        return (
            *lengths,
            first,
            last,
            *((out.rows.start, out.columns.start) if placed else ()),
            *(rows.at(0) for rows in buffers),
            *map(self.setting, self.operator.settings),
            *([self.setting("psum_shift")] if first != 1 else []),
        )

    def __str__(self) -> str:
        out, inner, _, first, last = self.patch
        sums = f" over {inner}, first={first}, last={last}" * self.operator.traits.sums_channels
        name = self.operator.short_name
        return f"{name} {out}{sums} from {self.source.at(0)} to {self.result.at(0)}"


@dataclass(frozen=True)
class Nest:
    """What every core of a step runs. They differ only in their parameters."""

    work: Work
    body: Block
    cores: int = 1
    per_core: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    buffers: Mapping[str, int] = field(default_factory=dict)  # words, until they are allocated

    def values(self, name: str) -> tuple[int, ...]:
        """Of a parameter, for every core. One that does not use it gets core 0's."""
        given = self.per_core[name]
        return given + given[:1] * (self.cores - len(given))

    @cached_property
    def params(self) -> tuple[str, ...]:
        """The names that the body uses and does not define; those that differ by core first."""
        free = _used(self.body) - defined(self.body) - self.buffers.keys()
        return (*(name for name in self.per_core if name in free), *sorted(free - {*self.per_core}))


def defined(block: Block) -> set[str]:
    return {statement.name for statement in walk(block) if isinstance(statement, Let | Loop)}


def _used(block: Block) -> set[str]:
    return variables(*(expr for statement in walk(block) for expr in statement.expressions))


def rewrite(block: Block, rule: Callable[[Statement], Block | None]) -> Block:
    """Replace each statement for which `rule` gives a block, innermost first."""
    result: list[Statement] = []
    for statement in block:
        for name, body in statement.blocks.items():
            if (changed := rewrite(body, rule)) is not body:
                statement = replace(statement, **{name: changed})  # type: ignore[arg-type]
        replacement = rule(statement)
        result += (statement,) if replacement is None else replacement
    unchanged = len(result) == len(block) and all(map(is_, result, block))
    return block if unchanged else tuple(result)
