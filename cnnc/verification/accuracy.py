"""How far a result is from the float model's: as a whole, by channel, and along the layers."""

import sys
from collections.abc import Sequence
from math import isfinite

import numpy as np

from grammars.tooling.arrays import Array

_FEWEST_VALUES = 8  # with fewer, as in a row of logits, a channel may be small by chance
_LIVE_SHARE = 0.25  # a channel with fewer values that are not zero is a mostly dead one
_NEAR_ZERO = 1e-4  # of 1, or of the tensor's largest value if that is less
_SMALLEST_PROBABILITY = 0.01
_LOST = 0.1  # the least relative error that counts as a loss
_JUMP = 3


def _comparable(actual: Array, wanted: Array) -> bool:
    is_number = isinstance(wanted, np.ndarray) and wanted.dtype.kind in "fiu"
    return is_number and wanted.dtype != np.int64 and np.shape(actual) == wanted.shape


def _length(values: Array) -> float:
    return float(np.sqrt(np.einsum("i,i", values.ravel(), values.ravel(), dtype=np.float64)))


def relative_error(actual: Array, wanted: Array) -> float | None:
    """In the L2 norm. None for indices, for what is not a number, and if the shapes differ."""
    if not _comparable(actual, wanted):
        return None
    finite = np.isfinite(wanted)
    actual, wanted = (actual, wanted) if finite.all() else (actual[finite], wanted[finite])
    difference = np.subtract(actual, wanted, dtype=np.float64)
    error = _length(difference) / (_length(wanted) or 1)
    return error if isfinite(error) else sys.float_info.max  # JSON has no NaN or infinity


def _channel_errors(actual: Array, wanted: Array, axis: int, floor: float) -> tuple[Array, Array]:
    """Each channel's relative error, or 0 where that says nothing, and its root mean square."""
    others = tuple(other for other in range(wanted.ndim) if other != axis)
    sizes = np.sqrt(np.mean(wanted**2, others))
    errors = np.sqrt(np.mean((actual - wanted) ** 2, others))
    live = np.count_nonzero(wanted, others)
    enough = max(_FEWEST_VALUES, _LIVE_SHARE * wanted.size / len(sizes))
    judged = (sizes > floor) & (live >= enough)
    return np.divide(errors, sizes, out=np.zeros_like(sizes), where=judged), sizes


def lost_channel(actual: Array, wanted: Array, tolerance: float) -> str | None:
    """A sentence on the worst channel that is far off, which the whole tensor's error may hide.

    Channels are on axis 1 or, as detectors and NHWC models have them, on the last.
    """
    if not _comparable(actual, wanted) or wanted.dtype.kind != "f" or wanted.ndim < 2:
        return None
    finite = np.isfinite(wanted)
    exact, got = (np.where(finite, x, 0).astype(np.float64) for x in (wanted, actual))
    got = np.nan_to_num(got, posinf=0, neginf=0)
    peak = np.abs(exact).max(initial=0)
    if not peak:
        return None
    are_probabilities = exact.min() >= 0 and peak <= 1 + 1e-6
    floor = (_SMALLEST_PROBABILITY if are_probabilities else _NEAR_ZERO) * min(peak, 1)
    for axis in sorted({1, exact.ndim - 1}):
        errors, sizes = _channel_errors(got, exact, axis, floor)
        if lost := np.count_nonzero(errors > max(_LOST, 2 * tolerance)):
            worst = int(errors.argmax())
            more = f", as are {lost - 1} more" if lost > 1 else ""
            return (
                f"channel {worst} on axis {axis} is lost{more}: it is {errors[worst]:.0%} off, "
                f"with values of about {sizes[worst]:.2g} in a tensor that reaches {peak:.3g}"
            )
    return None


def first_jump(errors: Sequence[float | None], tolerance: float) -> int | None:
    """The first layer whose error matters and is several times any before it.

    If the error only creeps up, the first layer past the tolerance; None if there is none.
    """
    known = [(index, error) for index, error in enumerate(errors) if error is not None]
    highest = 0.0
    for index, error in known:
        if error > tolerance / 2 and error > _JUMP * highest:
            return index
        highest = max(highest, error)
    return next((index for index, error in known if error > tolerance), None)
