"""What operators with filters and biases share: their fixed point, and their place in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics, as_shift, fraction_bits
from compiler.ir.operator import FILTERS, IFMAP, Operator, Role
from compiler.ir.sizes import ONE, Patch, Region, Span
from grammars.bundle.words import to_words
from grammars.languages.expr import Expr
from grammars.languages.isa import SHIFT_MAX, SHIFT_MIN, WORD_MAX, WORD_MIN
from grammars.languages.program import Instruction
from grammars.tooling.arrays import Array, Arrays, distinct

BIASES = "biases"
SUM_HEADROOM = 4  # a sum on its way to the result may exceed its calibrated range by this much
_PSUM_HEADROOM = 3  # less where it is rounded to a word, since that may happen many times
_WORD_TO_ACCUMULATOR_BITS = 16
_UNEVEN, _MOST_CHANNEL_BITS = 32, 24
_WORDS_AT_A_TIME = 1 << 18  # so that they stay in the CPU's cache


def accumulator_bits(largest_sum: float) -> int:
    """The most fraction bits that leave a sum room."""
    return fraction_bits(SUM_HEADROOM * largest_sum) + _WORD_TO_ACCUMULATOR_BITS


def psum_shift(sum_bits: int, largest_sum: float, psum_words: int) -> int:
    return max(sum_bits - fraction_bits(_PSUM_HEADROOM * largest_sum), 0) * (psum_words == 1)


class Weights(NamedTuple):
    """The scale is kept apart from the filters, so that folding never touches those."""

    filters: Array  # [output plane, input channel, row, column]
    scale: Array  # [output plane]
    bias: Array

    @staticmethod
    def of(constants: Arrays, input_bits: Array | tuple[int, ...] = ()) -> "Weights":
        """An input plane that has extra fraction bits gets smaller weights."""
        filters = constants["filters"]
        if len(input_bits):
            by_group = np.reshape(input_bits, (-1, filters.shape[1], 1, 1))
            filters = np.ldexp(filters, -by_group.repeat(len(filters) // len(by_group), axis=0))
        return Weights(filters, constants["scale"], constants["bias"])

    def times(self, gain: Array) -> "Weights":
        return Weights(self.filters, self.scale * gain, self.bias * gain)

    @property
    def largest(self) -> Array:
        """For each output plane."""
        filters = distinct(self.filters)
        largest = np.maximum(filters.max(axis=(1, 2, 3)), -filters.min(axis=(1, 2, 3)))
        return np.asarray(largest * np.abs(self.scale))


def weights_of(filters: Constant, bias: Constant | None = None) -> dict[str, Constant]:
    planes = len(filters.value)
    bias = bias.then("double") if bias else Constant.full(0, planes)
    return {"filters": filters, "scale": Constant.full(1, planes), "bias": bias}


def _weight_bits(largest_weight: float, largest_sum: float, in_bits: int) -> int:
    return min(fraction_bits(largest_weight), accumulator_bits(largest_sum) - in_bits)


def _channel_bits(weights: Weights, in_bits: int, sums: Array) -> Array:
    """How many more fraction bits each channel's weights can take than the tightest one's."""
    largest, sums = weights.largest, sums + np.abs(weights.bias)
    # Samples may barely stir a channel, so expect at least its weights' share of the largest sum.
    sums = np.maximum(sums, np.nan_to_num(sums.max()) * largest / (largest.max() or 1))
    bits = np.array([_weight_bits(*pair, in_bits) for pair in zip(largest, sums, strict=True)])
    return np.asarray((bits - bits.min()).clip(max=_MOST_CHANNEL_BITS))


@dataclass(frozen=True)
class Weighted(Operator):
    channel_scales: bool = False  # each output channel has its own shift, stored after its bias

    @property
    def bias_pitch(self) -> int:
        return 1 + self.channel_scales

    @property
    def macs(self) -> int:
        return self.geometry.output.words * self.geometry.in_channels * self.geometry.taps

    @property
    def settings(self) -> tuple[str, ...]:
        return (*super().settings, "bias_shift")

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        channels, taps, pitch = patch.out.channels, self.geometry.taps, self.bias_pitch
        weights = Span(patch.inner.start * taps, patch.inner.length * taps)
        return {
            FILTERS: Region(0, channels, ONE, weights),
            BIASES: Region(columns=Span(channels.start * pitch, channels.length * pitch)),
        }

    def rescaled(
        self, constants: Mapping[str, Constant], scale: Constant, shift: Constant
    ) -> Mapping[str, Constant] | None:
        bias = constants["bias"] * scale + shift
        return {**constants, "scale": constants["scale"] * scale, "bias": bias}

    def with_channel_scales(self, constants: Arrays | None = None) -> Self:
        """They do if a few channels' weights would leave the others too few bits."""
        if constants is not None:
            largest = Weights.of(constants).largest
            if not largest.any() or largest.max() <= _UNEVEN * np.median(largest[largest > 0]):
                return self
        return replace(self, channel_scales=True)

    def numerics(self, given: Given) -> Numerics:
        weights, in_bits = Weights.of(given.constants, given.extra_bits), given.bits[IFMAP]
        sums, extra = given.sums, np.zeros(0, np.int64)
        if self.channel_scales:
            extra = _channel_bits(weights, in_bits, sums)
            weights, sums = weights.times(2.0**extra), sums * 2.0**extra
        largest_sum = (sums + np.abs(weights.bias)).max()
        weight_bits = _weight_bits(weights.largest.max(), largest_sum, in_bits)
        sum_bits = in_bits + weight_bits
        bias_bits = min(fraction_bits(np.abs(weights.bias).max()), sum_bits)
        shift = given.shift_from(sum_bits)
        return {
            "weight_bits": weight_bits,
            "bias_bits": bias_bits,
            "bias_shift": as_shift(sum_bits - bias_bits),
            "psum_shift": psum_shift(sum_bits, largest_sum, given.core.psum_words),
            "shift": 0 if self.channel_scales else shift,
            "channel_shift": shift if self.channel_scales else 0,
            "channel_bits": tuple(extra.tolist()),
            "input_bits": tuple(given.extra_bits.tolist()),
        }

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        extra = np.array(numerics["channel_bits"] or (0,))
        weights = Weights.of(constants, numerics.get("input_bits", ())).times(2.0**extra)
        scale = np.ldexp(weights.scale, numerics["weight_bits"]).astype(np.float32)
        filters = np.empty(weights.filters.shape, np.int16)
        step = max(1, _WORDS_AT_A_TIME // filters[0].size)
        for planes in (slice(at, at + step) for at in range(0, len(filters), step)):
            scaled = weights.filters[planes] * scale[planes, None, None, None]
            filters[planes] = np.rint(scaled).clip(WORD_MIN, WORD_MAX)
        columns = [to_words(weights.bias, numerics["bias_bits"])[0]]
        if self.channel_scales:
            shifts = (numerics["channel_shift"] + extra).clip(SHIFT_MIN, SHIFT_MAX)
            columns.append(shifts.astype(np.int16))
        return {FILTERS: filters, BIASES: np.column_stack(columns)}

    def bias_at(self, tile: Compute, channel: Expr) -> Expr:
        return tile.operands[BIASES].at(0, 0, channel * self.bias_pitch)

    def load_bias(self, tile: Compute, name: str = "acc_load", /, **operands: Expr) -> Instruction:
        return Instruction.of(name, 0, shift=tile.setting("bias_shift"), **operands)

    def scale_channels(self, b: Builder, tile: Compute, channel: Expr, **block: Expr) -> None:
        if self.channel_scales:
            with b.when(tile.patch.last):
                b.emit("acc_shift", sram=self.bias_at(tile, channel) + 1, **block)
