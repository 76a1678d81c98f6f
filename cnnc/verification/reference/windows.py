"""Layers that look at an input's neighbours but have no weights: pools, padding and resizing."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cnnc.verification.reference.arithmetic import WORD, Given, divided
from compiler.ir.geometry import Axis
from grammars.tooling.arrays import Array

_BLEND = 1 << 14  # the two weights of a linear interpolation add up to this


def _places(axis: Axis) -> tuple[Array, Array]:
    """The elements that lie within the window's reach, and their padded positions."""
    positions = axis.pad + np.arange(axis.size) * axis.upsample
    inside = (positions >= 0) & (positions < axis.reach(axis.out))
    return np.flatnonzero(inside), positions[inside]


def _as_slice(indices: Array, step: int = 1) -> slice:
    return slice(indices[0], indices[-1] + 1, step) if len(indices) else slice(0)


def windows(given: Given, padding: int = 0) -> Array:
    """The input under each tap, as [image, channel, y, x, ky, kx]."""
    rows, columns = given.geometry.rows, given.geometry.columns
    image = given.ifmap.reshape(len(given.ifmap), -1, rows.size, columns.size)
    reach = (rows.reach(rows.out), columns.reach(columns.out))
    padded = np.full((*image.shape[:2], *reach), padding, np.int16)
    (ys, down), (xs, across) = _places(rows), _places(columns)
    real = image[:, :, _as_slice(ys), _as_slice(xs)]
    padded[:, :, _as_slice(down, rows.upsample), _as_slice(across, columns.upsample)] = real
    every = sliding_window_view(padded, (rows.span, columns.span), (2, 3))
    steps = (1, 1, rows.stride, columns.stride, rows.dilation, columns.dilation)
    return np.asarray(every[tuple(slice(None, None, step) for step in steps)])


def taps(under: Array) -> Iterator[Array]:
    """Of `windows`, row by row."""
    return (under[..., ky, kx] for ky, kx in np.ndindex(under.shape[-2:]))


def maxpool(given: Given) -> Array:
    return reduce(np.maximum, taps(windows(given, -WORD)))


def _counted(axis: Axis) -> Array:
    """How many taps each output's average divides by."""
    first, end = axis.counted or (0, axis.reach(axis.out))
    positions = np.arange(axis.out)[:, None] * axis.stride + np.arange(axis.kernel) * axis.dilation
    return np.asarray(((positions >= first) & (positions < end)).sum(axis=1).clip(1))


def avgpool(given: Given) -> Array:
    counts = np.outer(_counted(given.geometry.rows), _counted(given.geometry.columns))
    return divided(windows(given).sum(axis=(4, 5), dtype=np.int64), counts)


def pad(given: Given) -> Array:
    return windows(given)[..., 0, 0]


def resize(given: Given) -> Array:
    step, offset, unit, linear = given.options["line"]
    along, axis = (2, given.geometry.rows)
    if not given.options["along_rows"]:
        along, axis = (3, given.geometry.columns)
    positions = (np.arange(axis.out) * step + offset).clip(0, (axis.size - 1) * unit)
    index, beyond = np.divmod(positions, unit)
    before = given.ifmap.take(index, along)
    if not linear:
        return np.asarray(before)
    share = ((beyond * _BLEND + unit // 2) // unit).reshape(-1, *[1] * (3 - along))
    after = given.ifmap.take(index + (beyond > 0), along)
    return np.asarray(before * (_BLEND - share) + after * share)
