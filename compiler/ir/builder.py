"""Writing loop nests in Python, with whatever is known at compile time folded away."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from compiler.ir.nest import Nest, defined, rewrite
from compiler.ir.sizes import Span
from grammars.languages.expr import Binary, Expr, Var, minimum
from grammars.languages.program import Block, Branch, Instruction, Let, Loop, Statement

S = TypeVar("S", bound=Statement)
Bounds = tuple[Expr, Expr]


class Builder:
    def __init__(self, taken: set[str] | None = None) -> None:
        self._taken = set(taken or ())  # names in scope, which an inner one must not hide
        self._block: list[Statement] = []
        self.per_core: dict[str, tuple[int, ...]] = {}

    @property
    def body(self) -> Block:
        return tuple(self._block)

    def add(self, *statements: Statement) -> None:
        self._block += statements

    def emit(self, instruction: str, /, **operands: Expr) -> None:
        self.add(Instruction.of(instruction, 0, **operands))

    def _fresh(self, wanted: str) -> str:
        name, number = wanted, 1
        while name in self._taken:
            number += 1
            name = f"{wanted}{number}"
        self._taken.add(name)
        return name

    def param(self, name: str, values: Sequence[int]) -> Expr:
        """A value for each core: a constant if they agree."""
        if len(set(values)) == 1:
            return values[0]
        self._taken.add(name)
        self.per_core[name] = tuple(values)
        return Var(name)

    def let(self, name: str, value: Expr) -> Expr:
        if not isinstance(value, Binary):
            return value
        name = self._fresh(name)
        self.add(Let(name, value))
        return Var(name)

    def span(self, start_name: str, length_name: str, span: Span) -> Span:
        return Span(self.let(start_name, span.start), self.let(length_name, span.length))

    @contextmanager
    def nested(self, wrap: Callable[[Block], Sequence[Statement]]) -> Iterator[None]:
        """Collect what is added inside, and add what `wrap` makes of it, unless it is nothing."""
        outer, self._block, taken = self._block, [], set(self._taken)
        yield
        inner, self._block, self._taken = self.body, outer, taken | {*self.per_core}
        if any(not isinstance(statement, Let) for statement in inner):
            self.add(*wrap(inner))

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Statements whose names nothing after them uses, so that those can be used again."""
        taken = set(self._taken)
        yield
        self._taken = taken | {*self.per_core}

    @contextmanager
    def loop(self, name: str, begin: Expr, end: Expr, keep: bool = False) -> Iterator[Expr]:
        """A loop of one pass is written out without the loop, unless told to `keep` it."""
        if end - begin == 1 and not keep:
            yield begin
            return
        counter = ""
        with self.nested(lambda body: (Loop(counter, begin, end, 1, body),)):
            counter = self._fresh(name)
            yield Var(counter)

    @contextmanager
    def tiles(self, name: str, size_name: str, bounds: Bounds, size: int) -> Iterator[Span]:
        """A loop over the tiles of a range."""
        begin, end = bounds
        with self.loop(f"{name}_tile", 0, (end - begin + size - 1) // size) as index:
            start, length = self.let(name, begin + index * size), end - begin
            exact = isinstance(length, int) and length % size == 0
            yield Span(start, size if exact else self.let(size_name, minimum(end - start, size)))

    @contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        if isinstance(condition, int) and condition:
            yield
            return
        with self.nested(lambda body: () if condition == 0 else (Branch(condition, body),)):
            yield

    def either(self, condition: Expr, then: Statement, otherwise: Statement) -> None:
        if isinstance(condition, int):
            self.add(then if condition else otherwise)
        else:
            self.add(Branch(condition, (then,), (otherwise,)))


def expand(nest: Nest, kind: type[S], write: Callable[[Builder, S], None]) -> Nest:
    """Replace every statement of a kind with what `write` builds for it."""
    taken = defined(nest.body) | {*nest.per_core, *nest.buffers}
    per_core = dict(nest.per_core)

    def rule(statement: Statement) -> Block | None:
        if not isinstance(statement, kind):
            return None
        builder = Builder(taken)
        write(builder, statement)
        per_core.update(builder.per_core)
        return builder.body

    return replace(nest, body=rewrite(nest.body, rule), per_core=per_core)
