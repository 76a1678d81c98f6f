import numpy as np
import pytest

from cnnc.verification.accuracy import first_jump, lost_channel, relative_error


def in_16_bits(values):
    step = 2.0 ** np.ceil(np.log2(2 * np.abs(values).max())) / 32768
    return (np.round(values / step) * step).astype(np.float32)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def test_the_relative_error_is_in_the_l2_norm_and_skips_indices():
    assert relative_error(np.float32([3, 5]), np.float32([3, 4])) == pytest.approx(0.2)
    assert relative_error(np.int64([1]), np.int64([2])) is None
    assert relative_error(np.float32([1, 2]), np.float32([1])) is None


@pytest.mark.parametrize(("shape", "axis"), [((1, 6, 8, 8), 1), ((1, 100, 6), 2), ((100, 6), 1)])
def test_scores_that_share_a_scale_with_boxes_are_lost(shape, axis):
    wanted = normal(*shape) * 600
    np.moveaxis(wanted, axis, 0)[4] /= 60_000
    actual = in_16_bits(wanted)

    assert relative_error(actual, wanted) < 0.001
    assert f"channel 4 on axis {axis} is lost" in lost_channel(actual, wanted, 0.02)


@pytest.mark.parametrize("size", [0, 1e-7])
def test_a_channel_that_is_near_zero_in_float_too_is_not_lost(size):
    wanted = normal(1, 6, 8, 8)
    wanted[:, 2] *= size

    assert lost_channel(in_16_bits(wanted + 1e-4), wanted, 0.02) is None


@pytest.mark.parametrize("shape", [(1, 1000), (4, 1000), (16, 1000), (1, 21, 16, 16), (1, 50, 80)])
@pytest.mark.parametrize("kind", ["logits", "softmax", "sigmoid", "relu"])
def test_ordinary_outputs_with_noise_lose_no_channel(kind, shape):
    offsets = normal(1, shape[1], *[1] * (len(shape) - 2), seed=1)
    logits = 2 * normal(*shape) + 4 * offsets
    finish = {
        "logits": lambda x: x,
        "softmax": lambda x: np.exp(x) / np.exp(x).sum(1, keepdims=True),
        "sigmoid": lambda x: 1 / (1 + np.exp(6 - x)),
        "relu": lambda x: np.maximum(x - 3, 0),
    }[kind]

    noisy = in_16_bits(finish(logits + 0.02 * normal(*shape, seed=2)))

    assert lost_channel(noisy, finish(logits), 0.02) is None


@pytest.mark.parametrize(
    ("errors", "layer"),
    [
        ([1e-5, 2e-4, None, 0.3, 0.9], 3),
        ([0.5, 0.6], 0),
        ([0.004, 0.008, 0.016, 0.03], 3),
        ([1e-5, 1e-3, None], None),
        ([], None),
    ],
)
def test_the_first_jump_is_where_the_error_starts_to_matter(errors, layer):
    assert first_jump(errors, 0.02) == layer
