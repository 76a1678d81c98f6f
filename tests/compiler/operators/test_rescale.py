"""Constant scales, shifts and bounds."""

import numpy as np
import pytest

from tests.support.models import (
    Net,
    checked,
)

f32 = np.float32


def test_scale_shift_batch_norm_and_clip_fold_into_the_layer_before():
    net = Net(x=(1, 4, 6))
    y = net.batch_norm(net.conv("x", 4, 5, (3,)), 5)
    y = net.add("Div", net.add("Add", net.random(5, 1), net.add("Dropout", y)), f32(3))
    net.add("Clip", net.add("Relu", y), "", f32(0.5))

    assert checked(net) == ([tuple(node.name for node in net.nodes)], ())


def test_a_tensor_with_two_uses_is_not_folded_over():
    net = Net(x=(1, 4, 6, 6), z=(1, 4, 4, 4))
    y = net.conv("x", 4, 4)

    assert checked(net, y, net.add("Relu", y), net.add("Add", y, "z"))[1] == ()


@pytest.mark.parametrize(
    ("constant", "op"), [(f32([0, -1e9, 0, 0]), "Softmax"), (f32(1e-6), "Log")]
)
def test_a_mask_or_an_epsilon_for_a_host_operator_stays_in_float(constant, op):
    net = Net(x=(1, 2, 6, 6))
    y = net.conv("x", 2, 2)
    net.add(op, net.add("Add", net.add("Relu", y) if op == "Log" else y, constant))

    assert len(checked(net)[1]) == 2
