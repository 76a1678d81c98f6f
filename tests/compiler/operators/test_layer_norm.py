"""Norms: how they are recognised, and their worst error."""

import numpy as np
import pytest

from tests.support.blocks.attention import spelt_norm
from tests.support.models import (
    Net,
    between_layers,
    checked,
    errors,
    kinds,
)

f32 = np.float32


CHANNELS = np.array([1])


def with_the_mean_taken_twice(net, x):
    mean = net.add("ReduceMean", x, CHANNELS)
    variance = net.add("ReduceMean", net.add("Pow", net.add("Sub", x, mean), f32(2)), CHANNELS)
    deviation = net.add("Sqrt", net.add("Add", variance, f32(1e-6)))
    return net.add("Div", net.add("Sub", x, mean), deviation)


def as_tensorflow_normalises(net, x, least=1e-12):
    squares = net.add("Max", net.add("ReduceSum", net.add("Mul", x, x), CHANNELS), f32(least))
    return net.add("Mul", x, net.add("Reciprocal", net.add("Sqrt", squares)))


NORMS = {
    "layer norm": lambda net, x: spelt_norm(net, x, [1]),
    "with products": lambda net, x: spelt_norm(net, x, [1], "Mul", "Mul"),
    "with the mean taken twice": with_the_mean_taken_twice,
    "L2": lambda net, x: net.add("LpNormalization", x, axis=1),
    "L2 as TensorFlow has it": as_tensorflow_normalises,
}


@pytest.mark.parametrize("form", NORMS)
def test_a_norm_that_is_spelt_out_is_one_layer(form):
    net = between_layers(NORMS[form])

    assert kinds(net) == ["conv", "layer_norm", "conv"]
    checked(net, tolerance=0.002)


def test_a_lower_bound_that_matters_is_not_taken_for_an_epsilon():
    net = between_layers(lambda net, x: as_tensorflow_normalises(net, x, least=6))

    assert "layer_norm" not in kinds(net)
    checked(net)


@pytest.mark.parametrize(("length", "largest"), [(5, 512), (96, 2.0**-6), (96, 1), (4096, 512)])
@pytest.mark.parametrize("form", ["layer norm", "L2"])
def test_a_norms_error_is_a_few_steps_of_its_input_over_the_deviation(form, length, largest):
    """Vectors go from the tensor's whole range down to a 200th of it, and one is a spike."""
    x = np.random.default_rng(0).uniform(-1, 1, (1, length, 32)) * np.geomspace(1, 1 / 200, 32)
    x[0, :, 1] = np.arange(length) == 0
    x[0, :, 2] = np.arange(length) % 2 * 2 - 1
    net, x = Net(x=x.shape), f32(x * largest)
    y = NORMS[form](net, net.add("MaxPool", "x", kernel_shape=[1]))
    net.add("MaxPool", y, kernel_shape=[1])

    error, expected = errors(net, x)

    size = np.abs(expected).max(1)
    relative = largest / (1 << 13) / x.std(1) * size
    assert (error.max(1) <= 2 * (relative + size.max() / (1 << 13))).all()
