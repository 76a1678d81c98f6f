"""Between floats and the 16-bit words that stand for them."""

import numpy as np

from grammars.languages.isa import WORD_MAX, WORD_MIN
from grammars.tooling.arrays import Array


def to_words(values: Array, fraction_bits: Array | int) -> tuple[Array, int]:
    """Floats as 16-bit fixed point, and how many of them did not fit."""
    with np.errstate(over="ignore"):
        scaled = np.rint(np.ldexp(values, fraction_bits))
    fitting = np.count_nonzero((scaled >= WORD_MIN) & (scaled <= WORD_MAX))
    words = np.nan_to_num(scaled).clip(WORD_MIN, WORD_MAX).astype(np.int16)
    return words, int(scaled.size - fitting)


def from_words(words: Array, fraction_bits: Array | int) -> Array:
    return np.asarray(np.ldexp(words.astype(np.float32), -fraction_bits))
