"""Resize, in the forms that exporters write, and its worst error."""

import numpy as np
import pytest

from tests.support.models import (
    Net,
    between_layers,
    checked,
    errors,
    kinds,
)

f32 = np.float32


def test_a_resize_has_the_size_that_onnx_runtime_gives_it():
    net = Net(x=(1, 2, 32, 32))
    net.conv(net.add("Resize", net.conv("x", 2, 2), "", f32([1, 1, 0.7, 0.7])), 2, 2)

    assert checked(net)[1] == ()


MODES = ["half_pixel", "pytorch_half_pixel", "half_pixel_symmetric", "asymmetric", "align_corners"]
DOUBLE = f32([1, 1, 2, 2])


def channels_last(net, x):
    y = net.add("Transpose", x, perm=[0, 2, 3, 1])
    y = net.add("Resize", y, "", f32([1, 2, 2, 1]), mode="linear")
    return net.add("Transpose", y, perm=[0, 3, 1, 2])


def from_one_pixel(net, x):
    return net.add(
        "Resize", net.add("GlobalMaxPool", x), "", "", net.add("Shape", x), mode="linear"
    )


@pytest.mark.parametrize(
    ("opset", "build"),
    [
        (7, lambda n, x: n.add("Upsample", x, scales=[1.0, 1.0, 2.0, 3.0])),
        (9, lambda n, x: n.add("Upsample", x, DOUBLE, mode="linear")),
        (10, lambda n, x: n.add("Resize", x, DOUBLE, mode="linear")),
        (11, lambda n, x: n.add("Resize", x, f32([]), f32([]), np.array([2, 8, 13, 21]))),
        (18, lambda n, x: n.add("Resize", x, "", "", np.array([12, 15]), axes=[2, 3])),
        (19, channels_last),
        (19, from_one_pixel),
    ],
)
def test_each_form_of_resize_runs_on_the_mesh(opset, build):
    assert checked(between_layers(build, opset=opset), tolerance=0.002)[1] == ()


@pytest.mark.parametrize("attributes", [{"mode": "cubic"}, {"mode": "linear", "antialias": 1}])
def test_other_filters_stay_on_the_host(attributes):
    net = between_layers(lambda n, x: n.add("Resize", x, "", 1 / DOUBLE, **attributes))

    assert kinds(net) == ["conv", "Resize", "conv"]


@pytest.mark.parametrize(("before", "after"), [((7, 9), (14, 36)), ((11, 300), (5, 701))])
@pytest.mark.parametrize("mode", MODES)
def test_bilinear_is_close_between_neighbours_at_both_ends_of_the_range(mode, before, after):
    x = f32(np.indices(before).sum(0) % 2 * 2 - 1)[None, None]
    net, how = Net(x=x.shape), {"mode": "linear", "coordinate_transformation_mode": mode}
    y = net.add("MaxPool", "x", kernel_shape=[1, 1])
    y = net.add("Resize", y, "", "", np.array([1, 1, *after]), **how)
    net.add("MaxPool", y, kernel_shape=[1, 1])

    assert errors(net, x)[0].max() < 2 / (1 << 13)
