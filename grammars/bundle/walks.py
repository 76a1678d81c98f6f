"""Where the entries along one axis of a tensor lie in memory.

An index is split into digits, as a number is, and each digit has a stride of its own. A plain axis
has one digit. Slices, transposes, reshapes and shuffles only change the digits.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from grammars.tooling.arrays import Array


class Digit(NamedTuple):
    size: int
    stride: int  # words


Walk = tuple[Digit, ...]  # the most significant digit first; an axis of length 1 has none


def merged(digits: Iterable[tuple[int, int]]) -> Walk:
    """The same walk with as few digits as can spell it."""
    walk: list[Digit] = []
    for size, stride in digits:
        if walk and walk[-1].stride == size * stride:
            size *= walk.pop().size
        if size != 1:
            walk.append(Digit(size, stride))
    return tuple(walk)


def length(walk: Walk) -> int:
    return prod(digit.size for digit in walk)


def reach(walks: Iterable[Walk]) -> tuple[int, int]:
    """The lowest and the highest offset that some walks add up to."""
    ends = [(size - 1) * stride for walk in walks for size, stride in walk]
    return sum(end for end in ends if end < 0), sum(end for end in ends if end > 0)


def dense(shape: Sequence[int]) -> tuple[Walk, ...]:
    """The axes of a tensor that lies in order, with no gaps."""
    return tuple(merged([(size, prod(shape[at + 1 :]))]) for at, size in enumerate(shape))


def offsets(walk: Walk) -> Array:
    """Of every entry, in order."""
    found = np.zeros(1, np.int64)
    for size, stride in walk:
        found = (found[:, None] + np.arange(size) * stride).ravel()
    return found


def regrouped(walks: Iterable[Walk], shape: Sequence[int]) -> tuple[Walk, ...] | None:
    """The same entries in the same order, as axes of another shape. None if no digits say it."""
    digits = list(merged(digit for walk in walks for digit in walk))
    axes = []
    for wanted in shape:
        taken = []
        while wanted > 1:
            size, stride = digits.pop(0)
            if size % wanted == 0 and size > wanted:
                digits.insert(0, Digit(size // wanted, stride))
                size, stride = wanted, stride * (size // wanted)
            if wanted % size:
                return None
            taken.append(Digit(size, stride))
            wanted //= size
        axes.append(tuple(taken))
    return tuple(axes)


def window(memory: Array, offset: int, walks: Iterable[Walk]) -> Array:
    """The words that some walks visit in a flat array, with an axis for each digit. No copy."""
    digits = [digit for walk in walks for digit in walk]
    word = memory.itemsize
    shape, strides = [size for size, _ in digits], [stride * word for _, stride in digits]
    return np.ndarray(shape, memory.dtype, memory.data, offset * word, strides)
