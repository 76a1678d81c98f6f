"""Integer expressions, shared by the loop-nest IR and the program language."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

# Division rounds down and a remainder takes the divisor's sign, as in Python.
OPERATORS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.floordiv,
    "%": operator.mod,
    "min": min,
    "max": max,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%": 2}


class Symbolic:
    """An expression whose value is not known yet. Arithmetic on it folds what it can."""

    def __add__(self, other: Expr) -> Expr:
        return apply("+", self, other)

    def __radd__(self, other: Expr) -> Expr:
        return apply("+", other, self)

    def __sub__(self, other: Expr) -> Expr:
        return apply("-", self, other)

    def __rsub__(self, other: Expr) -> Expr:
        return apply("-", other, self)

    def __mul__(self, other: Expr) -> Expr:
        return apply("*", self, other)

    def __rmul__(self, other: Expr) -> Expr:
        return apply("*", other, self)

    def __floordiv__(self, other: Expr) -> Expr:
        return apply("/", self, other)

    def __rfloordiv__(self, other: Expr) -> Expr:
        return apply("/", other, self)

    def __mod__(self, other: Expr) -> Expr:
        return apply("%", self, other)

    def __rmod__(self, other: Expr) -> Expr:
        return apply("%", other, self)


@dataclass(frozen=True)
class Var(Symbolic):
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Binary(Symbolic):
    op: str
    left: Expr
    right: Expr

    def __str__(self) -> str:
        if self.op in ("min", "max"):
            return f"{self.op}({self.left}, {self.right})"
        level = _PRECEDENCE.get(self.op, 0)
        left = _bracket(self.left, max(level, 1))
        right = _bracket(self.right, 1 if self.op == "+" else level + 1)
        return f"{left} {self.op} {right}"


Expr: TypeAlias = int | Symbolic


def _bracket(expr: Expr, level: int) -> str:
    infix = isinstance(expr, Binary) and expr.op not in ("min", "max")
    loose = infix and isinstance(expr, Binary) and _PRECEDENCE.get(expr.op, 0) < level
    return f"({expr})" if loose else str(expr)


def _split_constant(expr: Expr) -> tuple[Expr, int]:
    if isinstance(expr, int):
        return 0, expr
    if isinstance(expr, Binary) and expr.op in "+-" and isinstance(expr.right, int):
        return expr.left, expr.right if expr.op == "+" else -expr.right
    return expr, 0


def _sum(op: str, left: Expr, right: Expr) -> Expr:
    """`left op right` with the constants of both sides gathered at the end."""
    (left, left_constant), (right, right_constant) = map(_split_constant, (left, right))
    constant = OPERATORS[op](left_constant, right_constant)
    if op == "-" and left == right:
        return constant
    if left == 0 and op == "-":
        return Binary("-", constant, right)
    rest = left if right == 0 else right if left == 0 else Binary(op, left, right)
    return rest if constant == 0 else Binary("+" if constant > 0 else "-", rest, abs(constant))


def apply(op: str, left: Expr, right: Expr) -> Expr:
    """`left op right`, simplified."""
    if isinstance(left, int) and isinstance(right, int):
        return int(OPERATORS[op](left, right))
    if op in ("+", "-"):
        return _sum(op, left, right)
    if op == "*" and isinstance(left, int):
        left, right = right, left
    if (op, right) in (("*", 0), ("%", 1)):
        return 0
    if (op, right) in (("*", 1), ("/", 1)):
        return left
    return Binary(op, left, right)


def minimum(left: Expr, right: Expr) -> Expr:
    return apply("min", left, right)


def maximum(left: Expr, right: Expr) -> Expr:
    return apply("max", left, right)


def less(left: Expr, right: Expr) -> Expr:
    return apply("<", left, right)


def equal(left: Expr, right: Expr) -> Expr:
    return apply("==", left, right)


def variables(*exprs: Expr) -> set[str]:
    names, parts = set(), list(exprs)
    for part in parts:
        if isinstance(part, Binary):
            parts += part.left, part.right
        elif isinstance(part, Var):
            names.add(part.name)
    return names


def terms(expr: Expr) -> list[Expr]:
    """Of a sum, without their signs. The first is added; of an address, it is the base."""
    if isinstance(expr, Binary) and expr.op in ("+", "-"):
        return [*terms(expr.left), expr.right]
    return [expr]


def substitute(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    if isinstance(expr, Binary):
        return Binary(expr.op, substitute(expr.left, values), substitute(expr.right, values))
    return values.get(expr.name, expr) if isinstance(expr, Var) else expr


def slope(expr: Expr, name: str) -> Expr | None:
    """How much `expr` grows when `name` grows by one, or None if it is not linear in `name`."""
    if name not in variables(expr):
        return 0
    if not isinstance(expr, Binary):
        return 1
    left, right = slope(expr.left, name), slope(expr.right, name)
    if left is None or right is None:
        return None
    if expr.op in ("+", "-"):
        return apply(expr.op, left, right)
    if expr.op == "*" and (left == 0 or right == 0):
        return left * expr.right + right * expr.left
    return None
