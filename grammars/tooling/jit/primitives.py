"""What kernels can ask of the CPU that Python has no word for. `intrinsics` has the fast forms."""

from typing import NamedTuple

import numpy as np

from grammars.tooling.arrays import Array

ROWS, LANES = 8, 16
SAFE_SUM = 1 << 30  # no product of two words can take a sum in [-SAFE_SUM, SAFE_SUM) past 32 bits

Shape = tuple[int, int]  # the rows and lanes in use: at least 1, and at most ROWS and LANES


class Sums(NamedTuple):
    """Sums of 32 bits that a kernel keeps in the CPU's vector registers."""

    values: Array
    safe: bool  # all have always been


def lowest_bit(bits: int) -> int:
    """Its position, in a value that is not zero."""
    return (bits & -bits).bit_length() - 1


def _sums(values: Array, safe: bool = True) -> Sums:
    return Sums(values, safe and values.min() >= -SAFE_SUM and values.max() < SAFE_SUM)


def load_sums(block: Array, lane: int, shape: Shape) -> Sums:
    """The first rows of a block, from a lane on. Whatever the shape, LANES lanes must exist."""
    return _sums(block[: shape[0], lane : lane + shape[1]].astype(np.int64))


def add_products(
    sums: Sums, words: Array, weights: Array, first: int, stride: int, shape: Shape
) -> Sums:
    """Add `weights[first + row * stride] * words[lane]`. LANES words must exist."""
    factors = weights[first + np.arange(shape[0]) * stride].astype(np.int64)
    return _sums(sums.values + np.outer(factors, words[: shape[1]]), sums.safe)


def store_sums(sums: Sums, block: Array, lane: int, shape: Shape) -> bool:
    """Put them back where they were loaded from, if they are safe. Returns whether they are."""
    if sums.safe:
        block[: shape[0], lane : lane + shape[1]] = sums.values
    return bool(sums.safe)
