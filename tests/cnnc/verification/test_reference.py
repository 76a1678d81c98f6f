"""The reference's shortcuts against the plainest way to say the same."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cnnc.verification.reference import SUMS, filters, values
from cnnc.verification.reference.arithmetic import Given, divided, shifted
from compiler.ir.geometry import Axis, Geometry
from compiler.operators import by_name

LIMIT = 1 << 31


def clipped(value, limit):
    return min(max(value, -limit), limit - 1)


def one_sum(layer, image, output, y, x):
    """In Python's own integers, a term at a time."""
    geometry, shift = layer.geometry, layer.numerics["psum_shift"]
    rows, columns, channels = geometry.rows, geometry.columns, geometry.in_channels
    weights = layer.operands["filters"][0, output].reshape(channels, rows.kernel, columns.kernel)
    total = int(layer.operands["biases"].ravel()[output]) << layer.numerics["bias_shift"]
    for first in range(0, channels, layer.sum_channels):
        if first:
            stored = clipped((total + (1 << shift >> 1)) >> shift, 1 << layer.psum_bits - 1)
            total = clipped(stored << shift, LIMIT)
        count = min(layer.sum_channels, channels - first)
        for ky, channel, kx in np.ndindex(rows.kernel, count, columns.kernel):
            row, between = divmod(y * rows.stride + ky * rows.dilation - rows.pad, rows.upsample)
            column = x * columns.stride + kx * columns.dilation - columns.pad
            if not between and 0 <= row < rows.size and 0 <= column < columns.size:
                plane = output // geometry.out_channels * channels + first + channel
                word = int(layer.ifmap[image, plane, row, column])
                total = clipped(total + word * int(weights[first + channel, ky, kx]), LIMIT)
    return total


def drawn_conv(rng, size):
    def pick(low, high):
        return int(rng.integers(low, high + 1))

    def words(*shape):
        return rng.integers(-size, size, shape).astype(np.int16)

    rows = Axis(4, pick(1, 4), pick(1, 3), pick(1, 2), pick(1, 2), pick(-1, 2), pick(1, 2))
    columns = Axis(5, pick(1, 4), pick(1, 3), pick(1, 2), pick(1, 2), pick(0, 2))
    geometry = Geometry(pick(1, 2), pick(1, 2), pick(1, 7), pick(1, 3), rows, columns)
    planes, psum_bits = geometry.output.planes, 16 * pick(1, 2)
    operands = {
        "ifmap": words(geometry.batch, geometry.groups * geometry.in_channels, 4, 5),
        "filters": words(1, planes, 1, geometry.in_channels * geometry.taps),
        "biases": words(1, 1, 1, planes),
    }
    numerics = {"bias_shift": pick(0, 16), "psum_shift": pick(0, 17) * (psum_bits == 16)}
    return Given(geometry, {"channel_scales": False}, operands, numerics, pick(1, 7), psum_bits)


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.sampled_from([100, 16000, 32768]), st.booleans())
def test_a_convolution_equals_its_saturating_sum_term_by_term(seed, size, in_small_pieces):
    layer = drawn_conv(np.random.default_rng(seed), size)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("_RUN", "_BLOCK_SUMS", "_BLOCK_PIXELS") if in_small_pieces else ():
            patch.setattr(filters, name, 5)
        sums = filters.conv(layer)

    assert sums.shape == layer.geometry.output
    assert sums.ravel().tolist() == [one_sum(layer, *at) for at in np.ndindex(sums.shape)]


def test_a_sum_that_saturates_on_the_way_keeps_its_loss():
    weights, inputs = np.float64([[32767] * 3 + [-32767] * 3]), np.full((6, 1), 32767.0)

    total = filters.accumulated(np.zeros((1, 1)), weights, inputs)

    assert total.item() == LIMIT - 1 - 3 * 32767**2


def test_sums_that_cannot_saturate_do_not_go_the_long_way(monkeypatch):
    monkeypatch.delattr(filters, "term_by_term")
    layer = drawn_conv(np.random.default_rng(1), 1000)

    assert filters.conv(layer)[0, 0, 0, 0] == one_sum(layer, 0, 0, 0, 0)


def test_a_table_gives_what_the_manual_says_for_every_word():
    table = np.random.default_rng(0).integers(-32768, 32768, 385)

    def by_the_manual(word):
        size, sign = abs(word), (word > 0) - (word < 0)
        octave = max(size.bit_length() - 5, 0)
        point, beyond = 16 * octave + (size >> octave), size % (1 << octave)
        near = table[192 + sign * point]
        rise = (table[192 + sign * (point + 1)] - near) * beyond if beyond else 0
        return near + ((rise + (1 << octave >> 1)) >> octave)

    words = np.arange(-32768, 32768)
    wanted = np.array([by_the_manual(word) for word in words.tolist()])

    assert np.array_equal(values.looked_up(words.astype(np.int16), table), wanted)
    assert np.array_equal(values.looked_up(words[::7], table), wanted[::7])


def test_halves_round_up_whatever_the_signs():
    halves = np.array([-3, -1, 1, 3])

    assert shifted(halves, 1).tolist() == divided(halves, 2).tolist() == [-1, 0, 1, 2]
    assert divided(halves, -2).tolist() == [2, 1, 0, -1]
    assert divided(halves, 0).tolist() == halves.tolist()


def test_every_operator_of_the_compiler_has_a_reference():
    assert SUMS.keys() == by_name().keys()
