"""Chooses a power-of-two scale for every tensor, and the shifts that follow from the scales."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import floor, isfinite, log2

import numpy as np

from compiler.ir.layers import Host, Kind, Layer, Network, Weights
from grammars.bundle.words import to_words
from grammars.languages.isa import SHIFT_MAX, SHIFT_MIN, WORD_MAX, WORD_MIN
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, distinct

HEADROOM = 2  # a tensor may exceed its calibrated range by this much, at the least
SUM_HEADROOM = 4  # and a sum on its way to the result by this much
_WORD_TO_ACCUMULATOR_BITS = 16
_ADD_GUARD_BITS = 14
_MAX_FRACTION_BITS = 100
_UNEVEN, _MOST_CHANNEL_BITS = 32, 24


@dataclass(frozen=True)
class Numerics:
    """A layer's fixed-point settings. The shifts and bounds are parameters of its program."""

    weight_bits: int = 0
    bias_bits: int = 0
    bias_shift: int = 0  # left, into the accumulator
    psum_shift: int = 0  # right when stored, left when loaded
    a_shift: int = 0  # left, for the two terms of an add
    b_shift: int = 0
    shift: int = 0  # right, out of the accumulator
    low: int = WORD_MIN
    high: int = WORD_MAX
    channel_bits: tuple[int, ...] = ()  # more fraction bits for each channel's weights and bias
    channel_shift: int = 0  # with those, the shift of each channel, in place of `shift`


@dataclass(frozen=True)
class Scales:
    fraction_bits: Mapping[str, int]  # by tensor
    numerics: Mapping[str, Numerics]  # by layer


def _fraction_bits(largest: float) -> int:
    """The most that leave `largest` within a word."""
    if not isfinite(largest):
        return -_MAX_FRACTION_BITS
    bits = floor(log2(WORD_MAX / largest)) if largest > 0 else _MAX_FRACTION_BITS
    return min(max(bits, -_MAX_FRACTION_BITS), _MAX_FRACTION_BITS)


def _shift(bits: int) -> int:
    """Further than the hardware shifts, every result is zero or saturated anyway."""
    return min(max(bits, SHIFT_MIN), SHIFT_MAX)


def _largest_weights(weights: Weights) -> Array:
    """For each output plane."""
    filters = distinct(weights.filters)
    largest = np.maximum(filters.max(axis=(1, 2, 3)), -filters.min(axis=(1, 2, 3)))
    return np.asarray(largest * np.abs(weights.scale))


def uneven_layers(network: Network) -> set[str]:
    """Those in which a few channels' weights would leave the others too few bits."""
    largest = {
        layer.name: _largest_weights(layer.weights) for layer in network.layers if layer.weights
    }
    live = {name: values[values > 0] for name, values in largest.items() if values.any()}
    return {name for name, values in live.items() if values.max() > _UNEVEN * np.median(values)}


def with_channel_scales(network: Network, names: Collection[str]) -> Network:
    def mark(step: Layer | Host) -> Layer | Host:
        if isinstance(step, Layer) and step.name in names:
            return replace(step, geometry=replace(step.geometry, channel_scales=True))
        return step

    return replace(network, steps=tuple(map(mark, network.steps)))


def _weight_bits(largest_weight: float, largest_sum: float, in_bits: int) -> int:
    """The most that fit a word, and that leave the accumulator room."""
    room = _fraction_bits(SUM_HEADROOM * largest_sum) + _WORD_TO_ACCUMULATOR_BITS - in_bits
    return min(_fraction_bits(largest_weight), room)


def _channel_bits(weights: Weights, in_bits: int, sum_ranges: Array) -> Array:
    """How many more fraction bits each channel's weights can take than the tightest one's."""
    largest, sums = _largest_weights(weights), sum_ranges + np.abs(weights.bias)
    # Samples may barely stir a channel, so expect at least its weights' share of the largest sum.
    sums = np.maximum(sums, np.nan_to_num(sums.max()) * largest / largest.max())
    bits = np.array([_weight_bits(*pair, in_bits) for pair in zip(largest, sums, strict=True)])
    return np.asarray((bits - bits.min()).clip(max=_MOST_CHANNEL_BITS))


def _filter_numerics(weights: Weights, in_bits: int, sum_ranges: Array, core: Core) -> Numerics:
    largest_sum = (sum_ranges + np.abs(weights.bias)).max()
    weight_bits = _weight_bits(_largest_weights(weights).max(), largest_sum, in_bits)
    sum_bits = in_bits + weight_bits
    psum_bits = _fraction_bits(SUM_HEADROOM * largest_sum)
    bias_bits = min(_fraction_bits(np.abs(weights.bias).max()), sum_bits)
    psum_shift = max(sum_bits - psum_bits, 0) if core.psum_words == 1 else 0
    return Numerics(weight_bits, bias_bits, _shift(sum_bits - bias_bits), psum_shift)


def _numerics(
    layer: Layer, bits: Mapping[str, int], ranges: Mapping[str, Array], core: Core
) -> Numerics:
    sum_bits, numerics = bits[layer.inputs[0]], Numerics()
    if layer.weights:
        weights, sums = layer.weights, ranges[layer.unclipped or layer.output]
        extra = np.zeros(0, np.int64)
        if layer.geometry.channel_scales:
            extra = _channel_bits(weights, sum_bits, sums)
            weights, sums = weights.then(2.0**extra, np.zeros(1)), sums * 2.0**extra
        numerics = _filter_numerics(weights, sum_bits, sums, core)
        numerics = replace(numerics, channel_bits=tuple(extra.tolist()))
        sum_bits += numerics.weight_bits
    elif layer.geometry.kind == Kind.ADD:
        a_bits, b_bits = (bits[name] for name in layer.inputs)
        sum_bits = min(a_bits, b_bits) + _ADD_GUARD_BITS
        numerics = Numerics(a_shift=_shift(sum_bits - a_bits), b_shift=_shift(sum_bits - b_bits))
    bounds, _ = to_words(np.array([layer.low, layer.high]), bits[layer.output])
    shift = _shift(sum_bits - bits[layer.output])
    numerics = replace(numerics, low=int(bounds[0]), high=int(bounds[1]))
    return (
        replace(numerics, channel_shift=shift)
        if numerics.channel_bits
        else replace(numerics, shift=shift)
    )


def quantise(network: Network, ranges: Mapping[str, Array], core: Core) -> Scales:
    """`ranges` holds the largest magnitude seen in each channel of each tensor."""
    # A tensor that the samples left at zero gets the range that it had before its activation.
    before = {layer.output: layer.unclipped for layer in network.layers if layer.unclipped}
    largest: dict[str, float] = {}
    for name in network.shapes:
        root = network.root(name)[0]
        seen = ranges[name].max() or ranges[before.get(name, name)].max()
        largest[root] = max(largest.get(root, 0.0), seen)
    bits = {
        n: _fraction_bits(HEADROOM * (largest[network.root(n)[0]] or 1)) for n in network.shapes
    }
    return Scales(
        bits, {layer.name: _numerics(layer, bits, ranges, core) for layer in network.layers}
    )


def unscaled(network: Network) -> Scales:
    """For a model without weight data, whose programs can be timed but not run."""
    return Scales(
        dict.fromkeys(network.shapes, 0), {layer.name: Numerics() for layer in network.layers}
    )


def weight_words(weights: Weights, numerics: Numerics) -> tuple[Array, Array]:
    """The filters, and a row for each channel with its bias and any shift of its own, as words."""
    extra = np.array(numerics.channel_bits or (0,))
    weights = weights.then(2.0**extra, np.zeros(1))
    scale = np.ldexp(weights.scale, numerics.weight_bits).astype(np.float32)[:, None, None, None]
    filters = np.empty(weights.filters.shape, np.int16)
    step = max(1, (1 << 18) // filters[0].size)  # a few planes at a time stay in the CPU's cache
    for planes in (slice(at, at + step) for at in range(0, len(filters), step)):
        filters[planes] = np.rint(weights.filters[planes] * scale[planes]).clip(WORD_MIN, WORD_MAX)
    columns = [to_words(weights.bias, numerics.bias_bits)[0]]
    if numerics.channel_bits:
        columns.append((numerics.channel_shift + extra).clip(SHIFT_MIN, SHIFT_MAX).astype(np.int16))
    return filters, np.column_stack(columns)
