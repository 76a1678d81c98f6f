"""Functions of one value: how they are recognised, and their worst error."""

import numpy as np
import pytest

from tests.support.blocks.arithmetic import CURVES, SPELLINGS
from tests.support.models import (
    Net,
    between_layers,
    checked,
    errors,
    kinds,
)

f32 = np.float32


FUNCTIONS = SPELLINGS | {op: lambda net, x, op=op: net.add(op, x) for op in (*CURVES, "Gelu")}


def every_word(largest):
    """An image of all the values up to a power of two that a tensor with that range can hold."""
    return (np.arange(-(1 << 13), 1 << 13, dtype=f32) * largest / (1 << 13)).reshape(1, 8, 32, 64)


def unchanged(net, x):
    return net.add("MaxPool", x, kernel_shape=[1, 1])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_function_that_is_spelt_out_is_one_layer(spelling):
    net = between_layers(lambda net, x: net.add("Mul", SPELLINGS[spelling](net, x), f32(1.5)))

    assert kinds(net) == ["conv", "function", "conv"]


def test_a_factor_that_cannot_fold_past_a_clip_joins_the_function():
    net = between_layers(lambda net, x: net.add("Tanh", net.add("Mul", net.add("Relu", x), f32(3))))

    assert kinds(net) == ["conv", "function", "conv"]


def test_a_function_ends_where_another_node_reads_a_part_of_it():
    def build(net, x):
        gate = net.add("Sigmoid", x)
        return net.add("Concat", net.add("Mul", x, gate), gate, axis=1)

    assert checked(between_layers(build))[1] == ()


def test_a_function_runs_in_the_step_of_the_layer_that_feeds_it():
    layers, _ = checked(between_layers(SPELLINGS["SiLU"]))

    assert layers[0][:3] == ("conv0", "sigmoid1", "mul2")


@pytest.mark.parametrize("largest", [0.25, 8, 256])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_table_is_close_at_every_word_of_its_range(name, largest):
    net = Net(x=(1, 8, 32, 64), opset=20)
    unchanged(net, FUNCTIONS[name](net, unchanged(net, "x")))

    error, expected = errors(net, every_word(largest))

    assert error.max() < 4e-4 * np.abs(expected).max()


@pytest.mark.parametrize("slope", [0.01, 0.3, -2.5])
def test_a_slope_is_within_one_step_of_the_output(slope):
    net = Net(x=(1, 8, 32, 64))
    net.add("LeakyRelu", unchanged(net, "x"), alpha=slope)

    error, expected = errors(net, every_word(8))

    assert error.max() <= np.abs(expected).max() / (1 << 13)
