"""Chooses a power-of-two scale for every tensor, and the shifts that follow from the scales."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import floor, isfinite, log2

import numpy as np

from compiler.frontend.graph import distinct
from compiler.ir.layers import Kind, Layer, Network, Weights
from grammars.arrays import Array, to_words
from grammars.isa import SHIFT_MAX, SHIFT_MIN, WORD_MAX, WORD_MIN
from grammars.target import Core

HEADROOM = 2  # a tensor may exceed its calibrated range by this much, at the least
SUM_HEADROOM = 4  # and a sum on its way to the result by this much
_WORD_TO_ACCUMULATOR_BITS = 16
_ADD_GUARD_BITS = 14
_MAX_FRACTION_BITS = 100


@dataclass(frozen=True)
class Numerics:
    """A layer's fixed-point settings. The first two are fraction bits; the rest, parameters."""

    weight_bits: int = 0
    bias_bits: int = 0
    bias_shift: int = 0  # left, into the accumulator
    psum_shift: int = 0  # right when stored, left when loaded
    a_shift: int = 0  # left, for the two terms of an add
    b_shift: int = 0
    shift: int = 0  # right, out of the accumulator
    low: int = WORD_MIN
    high: int = WORD_MAX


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


def _largest_weight(weights: Weights) -> float:
    filters = distinct(weights.filters)
    per_plane = np.maximum(filters.max(axis=(1, 2, 3)), -filters.min(axis=(1, 2, 3)))
    return float((per_plane * np.abs(weights.scale)).max())


def _filter_numerics(weights: Weights, in_bits: int, sum_range: float, core: Core) -> Numerics:
    largest_bias = float(np.abs(weights.bias).max())
    psum_bits = _fraction_bits(SUM_HEADROOM * (sum_range + largest_bias))
    room = psum_bits + _WORD_TO_ACCUMULATOR_BITS - in_bits
    weight_bits = min(_fraction_bits(_largest_weight(weights)), room)
    sum_bits = in_bits + weight_bits
    bias_bits = min(_fraction_bits(largest_bias), sum_bits)
    psum_shift = max(sum_bits - psum_bits, 0) if core.psum_words == 1 else 0
    return Numerics(weight_bits, bias_bits, _shift(sum_bits - bias_bits), psum_shift)


def _numerics(
    layer: Layer, bits: Mapping[str, int], ranges: Mapping[str, float], core: Core
) -> Numerics:
    sum_bits, numerics = bits[layer.inputs[0]], Numerics()
    if layer.weights:
        sum_range = ranges[layer.unclipped or layer.output]
        numerics = _filter_numerics(layer.weights, sum_bits, sum_range, core)
        sum_bits += numerics.weight_bits
    elif layer.geometry.kind == Kind.ADD:
        a_bits, b_bits = (bits[name] for name in layer.inputs)
        sum_bits = min(a_bits, b_bits) + _ADD_GUARD_BITS
        numerics = Numerics(a_shift=_shift(sum_bits - a_bits), b_shift=_shift(sum_bits - b_bits))
    bounds, _ = to_words(np.array([layer.low, layer.high]), bits[layer.output])
    shift = _shift(sum_bits - bits[layer.output])
    return replace(numerics, shift=shift, low=int(bounds[0]), high=int(bounds[1]))


def quantise(network: Network, ranges: Mapping[str, float], core: Core) -> Scales:
    """`ranges` holds the largest magnitude seen in each tensor."""
    # A tensor that the samples left at zero gets the range that it had before its activation.
    before = {layer.output: layer.unclipped for layer in network.layers if layer.unclipped}
    largest: dict[str, float] = {}
    for name in network.shapes:
        root, seen = network.root(name)[0], ranges[name] or ranges[before.get(name, name)]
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
    """The filters and the biases as words."""
    scale = np.ldexp(weights.scale, numerics.weight_bits).astype(np.float32)[:, None, None, None]
    filters = np.empty(weights.filters.shape, np.int16)
    step = max(1, (1 << 18) // filters[0].size)  # a few planes at a time stay in the CPU's cache
    for planes in (slice(at, at + step) for at in range(0, len(filters), step)):
        filters[planes] = np.rint(weights.filters[planes] * scale[planes]).clip(WORD_MIN, WORD_MAX)
    return filters, to_words(weights.bias, numerics.bias_bits)[0]
