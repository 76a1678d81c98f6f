"""Convolutions and pools."""

import numpy as np
import pytest

from tests.support.models import (
    Net,
    check,
    checked,
)


@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER", "VALID", "NOTSET"])
@pytest.mark.parametrize("op", ["Conv", "ConvTranspose", "MaxPool", "AveragePool"])
def test_every_auto_pad_mode_runs_on_the_mesh(op, mode):
    net = Net(x=(1, 4, 8, 7))
    weights = [net.random(4, 4, 3, 4)] if "Conv" in op else []
    net.add(op, "x", *weights, kernel_shape=[3, 4], strides=[2, 2], auto_pad=mode)

    assert checked(net)[1] == ()


@pytest.mark.parametrize("op", ["MaxPool", "AveragePool"])
@pytest.mark.parametrize(
    "window", [{"ceil_mode": 1, "pads": [1, 0, 1, 0]}, {"dilations": [2, 2], "pads": [1] * 4}]
)
def test_pools_honour_ceil_mode_and_dilation(op, window):
    net = Net(x=(2, 3, 8, 10))
    net.add(op, "x", kernel_shape=[3, 3], strides=[2, 2], **window)

    assert checked(net)[1] == ()


@pytest.mark.parametrize("side", [7, 150])
@pytest.mark.parametrize("op", ["GlobalAveragePool", "GlobalMaxPool", "ReduceMean"])
def test_global_pools_of_any_size_run_on_the_mesh(op, side):
    net = Net(x=(1, 2, side, side))
    y = net.add("Relu", net.conv("x", 2, 2, (1, 1)))
    net.add(
        op,
        y,
        *([np.array([2, 3])] if op == "ReduceMean" else []),
        **({"keepdims": 0} if op == "ReduceMean" else {}),
    )

    assert checked(net)[1] == ()


@pytest.mark.parametrize(("kernel", "stride"), [(2, 2), (4, 2), (3, 3)])
def test_a_transposed_convolution_multiplies_no_inserted_zeros(kernel, stride):
    net, cropped = Net(x=(1, 4, 8, 8)), (kernel - stride) // 2
    filters = net.random(4, 3, kernel, kernel)
    net.add("ConvTranspose", "x", filters, strides=[stride] * 2, pads=[cropped] * 4)

    [layer] = check(net.model(), net.feed()).measured.layers

    assert layer.macs == 8 * 8 * filters.size
    assert layer.energy.mac == pytest.approx(6.42 * layer.macs)


def test_the_floor_leaves_out_macs_whose_results_a_later_stride_skips():
    net = Net(x=(1, 8, 12, 16))
    net.conv(net.conv("x", 8, 8, pads=[1] * 4), 8, 8, (1, 1), strides=[3, 1])

    total = check(net.model(), net.feed(), "mesh3x1", overrides={"core.p_ox": 4}).measured.total

    assert total.floor_cycles == 4 * 16 * 8 * 8 * (9 + 1) // (4 * 8)
