"""Layers that multiply and accumulate.

An accumulator saturates after every product, so the order of the terms matters: by part of the
input channels, then kernel row, channel and kernel column. Where a bound shows that a run of terms
cannot saturate, it is one matrix product. Doubles hold every such sum exactly.
"""

from collections.abc import Iterator

import numpy as np

from cnnc.verification.reference.arithmetic import ACCUMULATOR, Given, held, shifted
from cnnc.verification.reference.windows import taps, windows
from grammars.tooling.arrays import Array

_RUN = 512  # terms in one product: the bound is tighter for fewer
_BLOCK_SUMS, _BLOCK_PIXELS = 1 << 16, 256  # sums at a time, to stay in the cache
_SAFE = ACCUMULATOR - 2  # the bound itself is rounded, by far less than 1


def term_by_term(sums: Array, weights: Array, inputs: Array, where: tuple[Array, ...]) -> Array:
    """The long way, for some of the sums."""
    outputs, pixels = where
    total = sums[where]
    for by_output, by_pixel in zip(weights.T, inputs, strict=True):
        total = held(total + by_output[outputs] * by_pixel[pixels])
    return np.asarray(total)


def accumulated(sums: Array, weights: Array, inputs: Array) -> Array:
    """`sums + weights @ inputs` as the accumulators would have it. All three are doubles.

    The positive terms add up to at most `(reach + product) / 2` and the negative ones to at least
    `(product - reach) / 2`, where `reach` is the product of the two vectors' lengths.
    """
    result = weights @ inputs
    weight_sizes = np.sqrt(np.einsum("ot,ot->o", weights, weights))
    input_sizes = np.sqrt(np.einsum("tp,tp->p", inputs, inputs))
    furthest = max(sums.max(), -sums.min()) + weight_sizes.max() * input_sizes.max()
    if furthest < _SAFE:
        result += sums
        return np.asarray(result)
    unsure = np.nonzero(np.abs(2 * sums + result) + np.outer(weight_sizes, input_sizes) > 2 * _SAFE)
    result += sums
    if len(unsure[0]):
        result[unsure] = term_by_term(sums, weights, inputs, unsure)
    return np.asarray(result)


def _stored_and_loaded(sums: Array, given: Given) -> None:
    """What becomes of partial sums in SRAM, in place."""
    unit, limit = 2.0 ** given.numerics["psum_shift"], 1 << given.psum_bits - 1
    if unit == 1 and limit == ACCUMULATOR:
        return
    sums *= 1 / unit
    sums += 0.5
    np.floor(sums, out=sums)
    sums *= unit
    sums.clip(max(-limit * unit, -ACCUMULATOR), min((limit - 1) * unit, ACCUMULATOR - 1), out=sums)


def _blocks(images: int, height: int, width: int, outputs: int) -> Iterator[tuple[slice, slice]]:
    """Some whole images, or some rows of one."""
    rows = max(max(_BLOCK_SUMS // outputs, _BLOCK_PIXELS) // width, 1)
    at_once = max(rows // height, 1)
    for image in range(0, images, at_once):
        for row in range(0, height, rows):
            yield slice(image, image + at_once), slice(row, row + rows)


def _convolved(given: Given, under: Array, filters: Array, start: Array) -> Array:
    """One group. `filters` is [output, channel, ky, kx], and `under` is as `windows` gives it."""
    (images, channels, height, width), outputs = under.shape[:4], len(filters)
    parts = [slice(at, at + given.sum_channels) for at in range(0, channels, given.sum_channels)]
    ordered = [filters[:, part].swapaxes(1, 2).reshape(outputs, -1) for part in parts]
    result = np.empty((outputs, images, height, width), np.int32)
    for image, rows in _blocks(images, height, width, outputs):
        block, terms = result[:, image, rows], under[image, :, rows].transpose(4, 1, 5, 0, 2, 3)
        sums = np.repeat(start[:, None].astype(np.float64), block[0].size, axis=1)
        for part, weights in zip(parts, ordered, strict=True):
            if part.start:
                _stored_and_loaded(sums, given)
            inputs = terms[:, part].astype(np.float64, order="C").reshape(weights.shape[1], -1)
            for run in (slice(at, at + _RUN) for at in range(0, len(inputs), _RUN)):
                sums = accumulated(sums, weights[:, run].astype(np.float64), inputs[run])
        block[...] = sums.reshape(block.shape)
    return result.swapaxes(0, 1)


def _bias_columns(given: Given) -> Array:
    """A row for each channel: its bias, and its own shift if it has one."""
    return given.operands["biases"].reshape(given.geometry.output.planes, -1)


def _biases(given: Given) -> Array:
    return shifted(_bias_columns(given)[:, 0], -given.numerics["bias_shift"])


def _by_channel(given: Given, sums: Array) -> Array:
    if not given.options["channel_scales"]:
        return sums
    return held(shifted(sums, _bias_columns(given)[:, 1, None, None]))


def conv(given: Given) -> Array:
    groups, under = given.geometry.groups, windows(given)
    filters = given.operands["filters"].reshape(given.geometry.output.planes, -1, *under.shape[4:])
    by_group = zip(
        np.split(under, groups, axis=1),
        np.split(filters, groups),
        np.split(held(_biases(given)), groups),
        strict=True,
    )
    return _by_channel(given, np.concatenate([_convolved(given, *each) for each in by_group], 1))


def product(given: Given) -> Array:
    """Each image has its own filters, and there are no biases."""
    under, filters = windows(given), given.operands["filters"][:, :, 0, :, None, None]
    images, zeros = max(len(under), len(filters)), np.zeros(filters.shape[1])
    sums = [
        _convolved(given, under[at % len(under), None], filters[at % len(filters)], zeros)
        for at in range(images)
    ]
    return np.concatenate(sums)


def depthwise(given: Given) -> Array:
    sums = held(_biases(given))[:, None, None]
    filters = given.operands["filters"].reshape(len(sums), -1).astype(np.int32)
    for tap, weights in zip(taps(windows(given)), filters.T, strict=True):
        sums = held(sums + tap * weights[:, None, None])
    return _by_channel(given, sums)


def affine(given: Given) -> Array:
    gains = given.operands["filters"].reshape(-1, 1, 1).astype(np.int64)
    return _by_channel(given, held(given.ifmap * gains + _biases(given)[:, None, None]))
