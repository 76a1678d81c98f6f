"""The syntax tree of a loop program."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from grammars.languages.expr import Expr
from grammars.languages.isa import INSTRUCTIONS


@dataclass(frozen=True)
class Statement:
    line: int = field(default=0, kw_only=True, compare=False)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """What the statement itself evaluates, without the statements inside it."""
        return ()

    @property
    def blocks(self) -> dict[str, Block]:
        """The statements inside it, by field name."""
        return {}


Block = tuple[Statement, ...]


@dataclass(frozen=True)
class Let(Statement):
    name: str
    value: Expr

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.value,)


@dataclass(frozen=True)
class Loop(Statement):
    name: str
    begin: Expr
    end: Expr
    step: Expr
    body: Block

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.begin, self.end, self.step)

    @property
    def blocks(self) -> dict[str, Block]:
        return {"body": self.body}


@dataclass(frozen=True)
class Branch(Statement):
    condition: Expr
    body: Block
    otherwise: Block = ()

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.condition,)

    @property
    def blocks(self) -> dict[str, Block]:
        return {"body": self.body, "otherwise": self.otherwise}


@dataclass(frozen=True)
class Instruction(Statement):
    """One machine instruction. `operands` holds every operand, defaults included."""

    name: str
    operands: Mapping[str, Expr]

    @staticmethod
    def of(name: str, /, line: int = 0, **given: Expr) -> Instruction:
        defaults = {key: value for key, value in INSTRUCTIONS[name].items() if value is not None}
        return Instruction(name, defaults | given, line=line)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return tuple(self.operands.values())

    def __str__(self) -> str:
        written = (
            f"{key}={self.operands[key]}"
            for key, default in INSTRUCTIONS[self.name].items()
            if self.operands[key] != default
        )
        return f"{self.name} {', '.join(written)}".rstrip()


@dataclass(frozen=True)
class Program:
    file: str
    params: tuple[str, ...]
    body: Block


def walk(block: Block) -> Iterator[Statement]:
    """Every statement of a block and of the blocks inside it, in program order."""
    for statement in block:
        yield statement
        for inner in statement.blocks.values():
            yield from walk(inner)
