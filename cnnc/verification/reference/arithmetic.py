"""What a layer is given, and the rounding and saturation that all instructions share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compiler.ir.geometry import Geometry
from grammars.tooling.arrays import Array, Arrays

WORD, ACCUMULATOR = 1 << 15, 1 << 31  # each holds [-limit, limit)
_FURTHEST_LEFT, _FURTHEST_RIGHT = -31, 62


class Given(NamedTuple):
    geometry: Geometry  # but for its batch: the operands say how many images there are
    options: Mapping[str, Any]
    operands: Arrays  # words by role, as [image, channel, row, column]
    numerics: Mapping[str, Any]
    sum_channels: int  # partial sums are stored after this many input channels
    psum_bits: int

    @property
    def ifmap(self) -> Array:
        return self.operands["ifmap"]


def shifted(values: Array, right: int | Array) -> Array:
    """`values / 2 ** right` in 64 bits, with halves rounded up."""
    right = np.clip(right, _FURTHEST_LEFT, _FURTHEST_RIGHT).astype(np.int64)
    result = values.astype(np.int64)
    if (right < 0).any():
        result <<= np.maximum(-right, 0)
    if (right > 0).any():
        down = np.maximum(right, 0)
        result += (1 << down) >> 1
        result >>= down
    return result


def held(values: Array) -> Array:
    """As an accumulator keeps them."""
    return np.asarray(values.clip(-ACCUMULATOR, ACCUMULATOR - 1))


def as_word(values: Array) -> Array:
    return np.asarray(values.clip(-WORD, WORD - 1))


def divided(values: Array, divisors: int | Array) -> Array:
    """With halves rounded up. A divisor of 0 counts as 1."""
    divisors = np.where(divisors == 0, 1, divisors).astype(np.int64)
    whole, rest = np.divmod(values, divisors)
    return np.asarray(whole + (2 * np.abs(rest) >= np.abs(divisors)))
