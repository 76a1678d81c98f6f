"""Arithmetic that serves the search, the prediction and the programs alike."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from grammars.languages.expr import Symbolic, maximum, minimum

# A number, an array with a number for each candidate or pass, or an expression of a program.
Size: TypeAlias = Any


def ceil_div(value: Size, divisor: Size) -> Size:
    return (
        -(-value // divisor) if isinstance(value, np.ndarray) else (value + divisor - 1) // divisor
    )


def pick(condition: Size, then: Size, otherwise: Size) -> Size:
    """For numbers and arrays."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, then, otherwise)
    return then if condition else otherwise


def smaller(a: Size, b: Size) -> Size:
    if isinstance(a, Symbolic) or isinstance(b, Symbolic):
        return minimum(a, b)
    return np.minimum(a, b) if isinstance(a, np.ndarray) or isinstance(b, np.ndarray) else min(a, b)


def larger(a: Size, b: Size) -> Size:
    if isinstance(a, Symbolic) or isinstance(b, Symbolic):
        return maximum(a, b)
    return np.maximum(a, b) if isinstance(a, np.ndarray) or isinstance(b, np.ndarray) else max(a, b)


class Span(NamedTuple):
    """A run of entries along an axis. It may reach into the padding on either side."""

    start: Size
    length: Size

    @property
    def end(self) -> Size:
        return self.start + self.length

    def __str__(self) -> str:
        return f"{self.start} +: {self.length}"


ONE = Span(0, 1)


class Region(NamedTuple):
    """A box in one image of a tensor."""

    image: Size = 0
    channels: Span = ONE
    rows: Span = ONE
    columns: Span = ONE

    @property
    def words(self) -> Size:
        return self.channels.length * self.rows.length * self.columns.length

    @property
    def sizes(self) -> tuple[Size, ...]:
        return (self.image, *self.channels, *self.rows, *self.columns)

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self))}]"


class Patch(NamedTuple):
    """What an operator computes in one go: a region of its output, from some input channels."""

    out: Region
    inner: Span = ONE  # the input channels that it sums over, within the group
    group: Size = 0
    first: Size = 1  # whether these are the first input channels, and whether the last
    last: Size = 1
