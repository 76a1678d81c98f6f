"""Fixed point: what an operator is told of its scales, and what it answers."""

from collections.abc import Mapping
from math import floor, isfinite, log2
from typing import Any, NamedTuple, TypeAlias

from grammars.bundle.words import to_words
from grammars.languages.isa import SHIFT_MAX, SHIFT_MIN, WORD_MAX
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, Arrays

MAX_FRACTION_BITS = 100

# A layer's fixed-point settings by name: whole numbers, or one of them for each channel.
Numerics: TypeAlias = Mapping[str, Any]


def fraction_bits(largest: float) -> int:
    """The most that leave `largest` within a word."""
    if not isfinite(largest):
        return -MAX_FRACTION_BITS
    bits = floor(log2(WORD_MAX / largest)) if largest > 0 else MAX_FRACTION_BITS
    return min(max(bits, -MAX_FRACTION_BITS), MAX_FRACTION_BITS)


def as_shift(bits: int) -> int:
    """Further than the hardware shifts, every result is zero or saturated anyway."""
    return min(max(bits, SHIFT_MIN), SHIFT_MAX)


def plain_words(constants: Arrays, numerics: Numerics) -> dict[str, Array]:
    """Constant operands that are stored as they are, with `constant_bits` fraction bits."""
    return {role: to_words(constants[role], numerics["constant_bits"])[0] for role in constants}


class Given(NamedTuple):
    bits: Mapping[str, int]  # the fraction bits of each feature map, by role
    extra_bits: Array  # more of them for each channel of the ifmap; empty if they are alike
    constants: Arrays
    sums: Array  # the largest result before any clipping: of each channel, or of all
    core: Core

    def shift_from(self, sum_bits: int) -> int:
        """The right shift from accumulators with that many fraction bits to the output."""
        return as_shift(sum_bits - self.bits["ofmap"])
