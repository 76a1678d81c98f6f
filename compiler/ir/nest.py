"""The loop-nest IR: a program's statements, plus those that passes have yet to lower."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from compiler.ir.layers import Geometry, Kind
from compiler.ir.work import Layout, Role, Work
from grammars.languages.expr import Expr, Var, variables
from grammars.languages.program import Block, Branch, Let, Loop, Statement, walk


@dataclass(frozen=True)
class Rows:
    """Image rows in SRAM, as [row][channel][column]. With `slots`, the rows form a ring."""

    base: Expr
    row_stride: int
    channel_stride: int
    first: Expr = 0
    slots: int = 0

    def at(self, row: Expr, channel: Expr = 0, column: Expr = 0) -> Expr:
        slot = (self.first + row) % self.slots if self.slots else self.first + row
        return self.base + slot * self.row_stride + channel * self.channel_stride + column


@dataclass(frozen=True)
class Move(Statement):
    """Some channels of part of one row, between a tensor and SRAM."""

    load: bool
    role: Role
    sram: Expr = 0
    sram_stride: int = 0
    image: Expr = 0
    channel: Expr = 0
    channels: Expr = 1
    row: Expr = 0  # an ifmap's row and column include the padding, until it is lowered
    column: Expr = 0
    words: Expr = 0
    before: Expr = 0  # zeros that are loaded with the words
    after: Expr = 0
    pitch: int = 1
    chain: Expr = 0  # whether the next load shares its packets

    @property
    def expressions(self) -> tuple[Expr, ...]:
        place = (self.image, self.channel, self.channels, self.row, self.column, self.words)
        return (self.sram, *place, self.before, self.after, self.chain)

    def __str__(self) -> str:
        planes = f"{self.channel} +: {self.channels}"
        run = f"{self.column} +: {self.words}"
        box = f"{self.image}, {planes}, {self.row}, {run}"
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


def setting(kind: Kind, name: str) -> Var:
    """The parameter for a shift or bound. Fused layers are told apart by a prefix."""
    return Var(("add_" if kind == Kind.ADD else "pool_" if kind.is_pool else "") + name)


@dataclass(frozen=True)
class Compute(Statement):
    """A layer's arithmetic on one tile in SRAM."""

    geometry: Geometry
    source: Rows
    result: Rows
    channels: Expr
    rows: Expr
    width: Expr
    row_pitch: int = 1  # source rows from one output row to the next
    origin: tuple[Expr, Expr] = (0, 0)  # the tile's first output row and column
    residual: Rows | None = None
    filters: Rows | None = None
    biases: Expr = 0
    in_channels: Expr = 1
    first: Expr = 1  # whether these are the first input channels, and whether the last
    last: Expr = 1
    layout: Layout = Layout.PLAIN

    @property
    def expressions(self) -> tuple[Expr, ...]:
        kind = self.geometry.kind
        names = ["shift", "low", "high"] + ["bias_shift"] * kind.has_weights
        names += ["psum_shift"] * (self.first != 1) + ["a_shift", "b_shift"] * (kind == Kind.ADD)
        buffers = (self.source, self.result, self.residual, self.filters)
        sizes = (self.channels, self.rows, self.width, self.in_channels, self.first, self.last)
        return (
            *sizes,
            self.biases,
            *(self.origin if self.geometry.rows.counted or self.geometry.columns.counted else ()),
            *(rows.at(0) for rows in buffers if rows),
            *(setting(kind, name) for name in names),
        )

    def __str__(self) -> str:
        sizes = f"channels={self.channels}, rows={self.rows}, width={self.width}"
        if self.geometry.kind == Kind.CONV:
            sizes += f", in_channels={self.in_channels}, first={self.first}, last={self.last}"
        return f"{self.geometry.kind} {self.source.at(0)} to {self.result.at(0)}: {sizes}"


@dataclass(frozen=True)
class Nest:
    """What every core of a step runs. They differ only in their parameters."""

    work: Work
    body: Block
    cores: int = 1
    per_core: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    buffers: Mapping[str, int] = field(default_factory=dict)  # words, until they are allocated

    @property
    def params(self) -> tuple[str, ...]:
        """The names that the body uses and does not define; those that differ by core first."""
        free = _used(self.body) - defined(self.body) - self.buffers.keys()
        return (*(name for name in self.per_core if name in free), *sorted(free - {*self.per_core}))

    def __str__(self) -> str:
        head = [f"param {name} = {list(values)}" for name, values in self.per_core.items()]
        head += [f"buffer {name}[{words}]" for name, words in self.buffers.items()]
        return "\n".join([*head, *lines(self.body)])


def defined(block: Block) -> set[str]:
    return {statement.name for statement in walk(block) if isinstance(statement, Let | Loop)}


def _used(block: Block) -> set[str]:
    return {name for s in walk(block) for expr in s.expressions for name in variables(expr)}


def rewrite(block: Block, rule: Callable[[Statement], Block | None]) -> Block:
    """Replace each statement for which `rule` gives a block, innermost first."""
    result: list[Statement] = []
    for statement in block:
        if inner := {name: rewrite(body, rule) for name, body in statement.blocks.items()}:
            statement = replace(statement, **inner)  # type: ignore[arg-type]
        replacement = rule(statement)
        result += (statement,) if replacement is None else replacement
    return tuple(result)


def lines(block: Block, indent: str = "") -> Iterator[str]:
    """A block as text. Once it is fully lowered, that is the program language."""
    for statement in block:
        match statement:
            case Let(name, value):
                yield f"{indent}let {name} = {value}"
            case Loop(name, begin, end, step):
                yield f"{indent}for {name} in {begin} .. {end}{f' step {step}' * (step != 1)} {{"
            case Branch(condition):
                yield f"{indent}if {condition} {{"
            case Shared(role, turn):
                yield f"{indent}shared {role}, turn {turn} {{"
            case _:
                yield f"{indent}{statement}"
        for position, inner in enumerate(statement.blocks.values()):
            if position and inner:
                yield f"{indent}}} else {{"
            yield from lines(inner, indent + "  ")
        if statement.blocks:
            yield f"{indent}}}"
