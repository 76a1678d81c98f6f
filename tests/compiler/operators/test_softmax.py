"""Softmax, and the masks before it."""

from math import prod

import numpy as np
import pytest

from tests.support.blocks.views import reshape_to
from tests.support.models import (
    Net,
    between_layers,
    check,
    checked,
    errors,
    kinds,
)

f32 = np.float32


def worst_error(scores):
    net = Net(x=scores.shape)
    y = net.add("Softmax", net.add("MaxPool", "x", kernel_shape=[1]), axis=1)
    net.add("MaxPool", y, kernel_shape=[1])
    return errors(net, scores.astype(f32))[0].max()


@pytest.mark.parametrize("largest", [0.5, 4, 16, 64])
def test_softmax_of_two_scores_is_close_at_every_distance_between_them(largest):
    steps = np.arange(-(1 << 13), 1 << 13) * largest / (1 << 13)

    assert worst_error(np.stack([steps, np.full_like(steps, -largest)])[None]) < 3e-4


@pytest.mark.parametrize("length", [7, 200, 4096])
def test_softmax_is_close_where_one_score_stands_at_any_height_above_all_others(length):
    scores = np.zeros((1, length, 64))
    scores[0, 0] = np.arange(64) / 4

    assert worst_error(scores) < 3e-4 + length * 2.0**-15


@pytest.mark.parametrize("hidden", [-1e4, -1e9, np.finfo(f32).min, -np.inf])
@pytest.mark.parametrize("shape", [(10,), (6, 10), (8, 1, 10)])
def test_a_mask_does_not_take_the_scores_bits_even_before_a_reshape(hidden, shape):
    def build(net, x):
        mask = np.where(np.arange(prod(shape)).reshape(shape) % 3, 0, hidden).astype(f32)
        return net.add("Softmax", reshape_to(net, net.add("Add", x, mask), 2, 4, 12, 10))

    assert checked(between_layers(build), tolerance=0.002)[1] == ()


def test_a_mask_that_is_fed_at_run_time_is_added_in_float():
    net = Net(x=(1, 4, 6, 10), keep=(8,))
    mask = net.add("Mul", net.add("Sub", f32(1), "keep"), f32(-1e9))
    net.conv(net.add("Softmax", net.add("Add", net.conv("x", 4, 4), mask)), 4, 4)
    feed = net.feed() | {"keep": f32([1] * 5 + [0] * 3)}

    assert check(net.model(), feed, tolerance=0.002).measured.total.host_trips == 1


def test_before_opset_13_softmax_runs_over_all_later_axes():
    net = between_layers(lambda net, x: net.add("Softmax", x, axis=2), opset=11)

    assert checked(net, tolerance=0.002)[1] == ()


def test_a_vector_past_the_limit_stays_on_the_host():
    net = between_layers(lambda net, x: net.add("Softmax", x), shape=(1, 1, 1, 4097))

    assert kinds(net) == ["conv", "Softmax", "conv"]
