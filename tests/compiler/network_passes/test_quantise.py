"""Scales: small values keep their precision beside large ones."""

import numpy as np
import pytest

import cnnc
from tests.support.blocks.views import reshape_to
from tests.support.models import (
    Net,
    checked,
    distance,
    onnx_runtime,
)

f32 = np.float32


def test_scores_that_are_concatenated_with_large_boxes_keep_their_precision(tmp_path):
    net = Net(x=(1, 4, 6, 6))
    boxes = net.add("Mul", net.conv("x", 4, 4), f32(600))
    scores = net.add("Sigmoid", net.conv("x", 4, 4))
    name, feed = net.add("Concat", boxes, scores, axis=1), net.feed()

    result = cnnc.run(cnnc.compile(net.model(), "mesh2x2", tmp_path, calibration=feed), feed)

    assert distance(result[name][:, 4:], onnx_runtime(net.model(), feed)[name][:, 4:]) < 0.001


@pytest.mark.parametrize(
    "options", [{"strategy": "paper", "overrides": {"core.sram_words": 200}}, {}]
)
@pytest.mark.parametrize("group", [1, 6])
def test_a_channel_with_huge_weights_does_not_spoil_the_others(group, options):
    net = Net(x=(1, 6, 12, 12))
    y = net.add("Mul", net.conv("x", 6, 6, group=group), f32([1, 1, 1e4, 1, 1, 1]).reshape(6, 1, 1))
    net.add("Clip", y, f32(0), f32(6))

    checked(net, tolerance=0.002, **options)


def far_apart(net, axis):
    boxes = net.add("Mul", net.conv("x", 4, 4), f32(3000))
    return net.add("Concat", boxes, net.conv("x", 4, 4), axis=axis)


def flat(net, x):
    return reshape_to(net, x, 2, 8, -1)


@pytest.mark.parametrize(
    "after",
    [
        lambda net, x: x,
        lambda net, x: net.add("Relu", x),
        lambda net, x: net.add("MaxPool", x, kernel_shape=[2, 2]),
        lambda net, x: net.add("Concat", flat(net, x), flat(net, far_apart(net, 1)), axis=2),
        lambda net, x: net.add("Mul", x, f32([1 / 3000] * 4 + [1] * 4).reshape(8, 1, 1)),
    ],
)
def test_the_parts_of_a_concat_keep_their_own_scales_to_the_output(after, tmp_path):
    net = Net(x=(2, 4, 6, 6))
    name, feed = after(net, far_apart(net, 1)), net.feed()
    bundle = cnnc.compile(net.model(), "mesh2x2", tmp_path, calibration=feed)

    actual, expected = cnnc.run(bundle, feed)[name], onnx_runtime(net.model(), feed)[name]

    assert distance(actual[:, 4:], expected[:, 4:]) < 0.001
    assert cnnc.verify(bundle).failures == ()


@pytest.mark.parametrize("group", [1, 2, 8])
def test_a_convolution_undoes_the_scales_of_a_concats_parts_in_its_weights(group):
    net = Net(x=(2, 4, 6, 6))
    filters, undo = net.random(8, 8 // group, 1, 1), f32([1 / 3000] * 4 + [1] * 4)
    filters *= undo.reshape(group, -1, 1, 1).repeat(8 // group, axis=0)
    net.add("Conv", far_apart(net, 1), filters, group=group)

    checked(net, tolerance=0.002)


@pytest.mark.parametrize("axis", [0, 2, 3])
def test_parts_that_are_joined_along_another_axis_keep_their_precision_too(axis, tmp_path):
    net = Net(x=(2, 4, 6, 6))
    name, feed = far_apart(net, axis), net.feed()

    actual = cnnc.run(cnnc.compile(net.model(), "mesh2x2", tmp_path, calibration=feed), feed)[name]

    expected = onnx_runtime(net.model(), feed)[name]
    assert distance(*(np.split(each, 2, axis)[1] for each in (actual, expected))) < 0.001
