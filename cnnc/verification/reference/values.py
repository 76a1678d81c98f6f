"""Layers that work on each value alone, or on the channels of each pixel."""

from math import isqrt

import numpy as np

from cnnc.verification.reference.arithmetic import (
    ACCUMULATOR,
    WORD,
    Given,
    as_word,
    divided,
    held,
    shifted,
)
from grammars.tooling.arrays import Array

_ROOT_SHIFT = 30
_ALIGNED = {"add": np.add, "sub": np.subtract, "max": np.maximum, "min": np.minimum}
# The magnitudes that a table has points for: all below 32, then 16 in each octave.
_POINTS = np.array(
    [*range(16), *(m << e for e in range(11) for m in range(16, 32)), WORD, 2 * WORD]
)


def copy(given: Given) -> Array:
    return given.ifmap


def leaky(given: Given) -> Array:
    x, slopes = given.ifmap.astype(np.int64), given.operands["slopes"].reshape(-1, 1, 1)
    return np.where(x < 0, shifted(x * slopes, given.numerics["slope_bits"]), x)


def looked_up(words: Array, table: Array) -> Array:
    """The line between the table's two points around each word."""
    table = np.pad(table.ravel().astype(np.int64), 1)
    x = words.astype(np.int64) if words.size < 2 * WORD else np.arange(-WORD, WORD)
    point = np.searchsorted(_POINTS, np.abs(x), side="right") - 1
    near, far = (table[len(table) // 2 + np.sign(x) * at] for at in (point, point + 1))
    rise = (far - near) * (np.abs(x) - _POINTS[point])
    found = near + divided(rise, _POINTS[point + 1] - _POINTS[point])
    return np.asarray(found if words.size < 2 * WORD else found[words.astype(np.int32) + WORD])


def function(given: Given) -> Array:
    return looked_up(given.ifmap, given.operands["table"])


def binary(given: Given) -> Array:
    left, right = np.broadcast_arrays(given.ifmap, given.operands["second"])
    if given.options["swapped"]:
        left, right = right, left
    operation, shift = given.options["operation"], given.numerics["b_shift"]
    left = held(shifted(left, -given.numerics["a_shift"]))
    if operation == "mul":
        return held(shifted(as_word(left) * right, shift))
    if operation == "div":
        return held(divided(left << shift, right))
    return held(_ALIGNED[operation](left, shifted(right, -shift)))


def _quotients(given: Given, words: Array, divisors: Array) -> Array:
    return held(divided(words << given.numerics["quotient_shift"], divisors))


def softmax(given: Given) -> Array:
    x = given.ifmap.astype(np.int64)
    powers = as_word(looked_up(as_word(x - x.max(1, keepdims=True)), given.operands["table"]))
    return _quotients(given, powers, powers.sum(1, keepdims=True))


def layer_norm(given: Given) -> Array:
    x, numerics = given.ifmap.astype(np.int64), given.numerics
    mean = divided(x.sum(1, keepdims=True), x.shape[1]) if given.options["centres"] else 0
    centred = as_word(x - mean)
    squares = shifted(centred * centred, numerics["square_shift"]).sum(1, keepdims=True)
    total = (squares + numerics["epsilon"]).clip(0, ACCUMULATOR - 1) << _ROOT_SHIFT
    roots = np.reshape([isqrt(each) for each in total.ravel().tolist()], total.shape)
    return _quotients(given, centred, divided(roots, numerics["root_divisor"]))
