"""Every kind of layer in plain integer arithmetic. It shares no code with the simulator."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from compiler.ir.layers import Axis, Geometry, Kind, Layer
from compiler.network_passes.quantise import Numerics, weight_words
from grammars.tooling.arrays import Array
from grammars.tooling.jit import kernel

INT16, INT32 = 1 << 15, 1 << 31


def _rounded(values: Array, right_shift: int | Array, limit: int) -> Array:
    """`values / 2 ** right_shift` with halves rounded up, held within [-limit, limit)."""
    scaled = np.floor(np.ldexp(values.astype(np.float64), -right_shift) + 0.5)
    return np.asarray(scaled.clip(-limit, limit - 1).astype(np.int64))


def _padded(image: Array, axis: Axis, along: int, fill: int) -> Array:
    """The input as the window sees it along one axis."""
    offsets = np.arange(axis.reach(axis.out)) - axis.pad
    real = (offsets >= 0) & (offsets % axis.upsample == 0) & (offsets < axis.size * axis.upsample)
    result = np.take(image, np.where(real, offsets // axis.upsample, 0), along)
    np.moveaxis(result, along, 0)[~real] = fill
    return result


def _taps(padded: Array, rows: Axis, columns: Axis) -> Iterator[Array]:
    """For each tap of the window, the input under it at every output."""
    for top in range(0, rows.span, rows.dilation):
        for left in range(0, columns.span, columns.dilation):
            yield padded[..., top :: rows.stride, left :: columns.stride][
                ..., : rows.out, : columns.out
            ]


@kernel("the integer reference")
def _accumulate(
    sums: Array, inputs: Array, filters: Array, steps: tuple[int, int, int, int]
) -> None:
    """sums[y, x, o] += filters[ky, c, kx, o] * inputs[c, ., .], saturating after every product."""
    stride_y, stride_x, dilation_y, dilation_x = steps
    for y in range(sums.shape[0]):
        for ky in range(filters.shape[0]):
            for c in range(filters.shape[1]):
                for kx in range(filters.shape[2]):
                    for x in range(sums.shape[1]):
                        value = inputs[
                            c, y * stride_y + ky * dilation_y, x * stride_x + kx * dilation_x
                        ]
                        if value:
                            for o in range(sums.shape[2]):
                                total = sums[y, x, o] + value * filters[ky, c, kx, o]
                                sums[y, x, o] = min(max(total, -INT32), INT32 - 1)


def _convolve(
    geometry: Geometry,
    padded: Array,
    filters: Array,
    start: Array,
    numerics: Numerics,
    psum_channels: int,
    psum_limit: int,
) -> Array:
    rows = geometry.rows
    columns = geometry.columns
    inputs = geometry.in_channels
    outputs = geometry.out_channels
    steps = (rows.stride, columns.stride, rows.dilation, columns.dilation)
    result = np.empty((geometry.batch, geometry.output_planes, rows.out, columns.out), np.int64)
    for group in range(geometry.groups):
        planes = slice(group * outputs, (group + 1) * outputs)
        sums = np.tile(start[planes], (geometry.batch, rows.out, columns.out, 1))
        for first in range(0, inputs, psum_channels):
            if first:
                sums = _rounded(
                    _rounded(sums, numerics.psum_shift, psum_limit), -numerics.psum_shift, INT32
                )
            part = np.ascontiguousarray(
                filters[planes, first : first + psum_channels].transpose(2, 1, 3, 0)
            )
            for image in range(geometry.batch):
                _accumulate(sums[image], padded[image, group * inputs + first :], part, steps)
        result[:, planes] = sums.transpose(0, 3, 1, 2)
    return result


def _divisors(axis: Axis) -> Array:
    first, end = axis.counted or (0, axis.reach(axis.out))
    taps = np.arange(axis.out)[:, None] * axis.stride + np.arange(axis.kernel) * axis.dilation
    return np.asarray(((taps >= first) & (taps < end)).sum(axis=1).clip(1))


def _sums(
    layer: Layer, inputs: Sequence[Array], numerics: Numerics, psum_channels: int, psum_bits: int
) -> Array:
    """What the accumulators hold at the end."""
    geometry = layer.geometry
    kind = layer.geometry.kind
    rows = layer.geometry.rows
    columns = layer.geometry.columns
    if kind == Kind.ADD:
        a, b = (
            _rounded(x, -min(shift, 31), 1 << 62)
            for x, shift in zip(inputs, (numerics.a_shift, numerics.b_shift), strict=True)
        )
        return np.asarray((a + b).clip(-INT32, INT32 - 1))
    image = inputs[0].reshape(geometry.batch, -1, rows.size, columns.size)
    fill = -INT16 * (kind == Kind.MAX)
    padded = np.ascontiguousarray(_padded(_padded(image, rows, 2, fill), columns, 3, fill))
    if layer.weights:
        filters, biases = weight_words(layer.weights, numerics)
        start = _rounded(biases[:, 0], -numerics.bias_shift, INT32)
        if kind == Kind.CONV:
            return _convolve(
                geometry, padded, filters, start, numerics, psum_channels, 1 << psum_bits - 1
            )
        sums = start[:, None, None]
        for tap, weights in zip(
            _taps(padded, rows, columns), filters.reshape(len(filters), -1).T, strict=True
        ):
            sums = (sums + tap * weights.astype(np.int64)[:, None, None]).clip(-INT32, INT32 - 1)
        return sums
    if kind == Kind.AVERAGE:
        total = sum(tap.astype(np.int64) for tap in _taps(padded, rows, columns))
        return np.asarray(np.floor(total / np.outer(_divisors(rows), _divisors(columns)) + 0.5))
    return reduce(np.maximum, _taps(padded, rows, columns))


def expected_words(
    layer: Layer, inputs: Sequence[Array], numerics: Numerics, psum_channels: int, psum_bits: int
) -> Array:
    """A layer's output, flat. Partial sums are rounded after every `psum_channels` inputs."""
    sums = _sums(layer, [x.ravel() for x in inputs], numerics, psum_channels, psum_bits)
    if numerics.channel_bits:
        shifts = numerics.channel_shift + np.array(numerics.channel_bits)
        sums = _rounded(sums, shifts[:, None, None], INT32)
    return (
        _rounded(sums, numerics.shift, INT16)
        .clip(numerics.low, numerics.high)
        .astype(np.int16)
        .ravel()
    )
