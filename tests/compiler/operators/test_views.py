"""Nodes that move words cost nothing wherever addressing can do their work."""

import numpy as np
import pytest

from grammars.errors import InputError
from tests.support.blocks.views import reshape_to
from tests.support.models import (
    Net,
    between_layers,
    checked,
    kinds,
    lowered,
    one_conv,
)

f32 = np.float32


def test_an_nhwc_export_keeps_only_its_first_transpose_and_folds_its_pads():
    net, y = Net(x=(1, 8, 8, 4)), "x"
    for _ in range(2):
        y = net.add(
            "Pad", net.add("Transpose", y, perm=[0, 3, 1, 2]), np.array([0, 0, 0, 1, 0, 0, 2, 1])
        )
        y = net.add("Transpose", net.conv(y, 4, 4), perm=[0, 2, 3, 1])
        y = net.add("Clip", net.add("Add", y, net.random(4)), f32([0]), f32([6]))

    layers, host = checked(net, strategy="paper")

    assert [len(nodes) for nodes in layers] == [4, 4]  # a pad, a convolution, a bias and a clip
    assert host == ("transpose0",)


@pytest.mark.parametrize("batch", [1, 3])
def test_concat_and_flatten_cost_no_copy(batch):
    net = Net(x=(batch, 4, 5, 5))
    y = net.add("Concat", net.conv("x", 4, 3, (1, 1)), "x", axis=1)
    y = net.add("Concat", y, net.conv(y, 7, 2, (1, 1)), axis=1)
    net.add("MatMul", net.add("Flatten", y), net.random(4, 225).T)

    assert checked(net, strategy="paper") == ([("conv0",), ("conv2",), ("matmul5",)], ())


def test_a_pad_is_not_folded_into_a_convolution_that_is_on_the_host():
    net = Net(x=(1, 2, 16, 16))
    y = net.add("Pad", net.conv("x", 2, 2), np.array([0, 0, 1, 1] * 2))
    net.conv(y, 2, 2, (1, 1), strides=[4, 4], auto_pad="SAME_UPPER")

    assert checked(net) == ([("conv0", "pad1")], ("conv2",))


@pytest.mark.parametrize("rows", [1, 4])
def test_a_residual_around_a_matmul_keeps_its_place_in_a_concat_or_in_sram(rows):
    net = Net(x=(2, rows, 16))
    joined, spread = (
        net.add("Add", net.add("MatMul", "x", net.random(16, 16)), "x") for _ in range(2)
    )
    whole = net.add("Concat", joined, net.add("MatMul", "x", net.random(16, 16)), axis=1)

    checked(net, whole, net.conv(spread, rows, 4, (3,)), overrides={"noc.peer_access": True})


def shuffle(net, x):
    y = net.add("Transpose", reshape_to(net, x, 2, 2, 4, 6, 10), perm=[0, 2, 1, 3, 4])
    return reshape_to(net, y, 2, 8, 6, 10)


FREE = {
    "shuffle": shuffle,
    "channel slice": lambda n, x: n.add("Slice", x, *np.array([[1], [6], [1]])),
    "crop": lambda n, x: n.add("Slice", x, *np.array([[1, 2], [-1, -2], [2, 3]])),
    "any channels": lambda n, x: n.add("Gather", x, np.array([5, 0, 7, 7, 2]), axis=1),
    "zeros around": lambda n, x: n.add("Pad", x, np.array([0, 0, 1, 2, 0, 0, 3, 0])),
    "channels last": lambda n, x: n.add("Transpose", x, perm=[0, 3, 1, 2]),
    "rows repeated": lambda n, x: n.add("Tile", x, np.array([1, 1, 2, 1])),
}


@pytest.mark.parametrize("view", FREE)
def test_a_view_between_two_convolutions_adds_no_layer(view):
    net = between_layers(FREE[view])

    assert kinds(net) == ["conv", "conv"]
    checked(net)


def test_features_that_are_concatenated_anew_for_each_layer_are_never_copied():
    net = Net(x=(2, 3, 5, 5))
    features = [net.conv("x", 3, 2, (1, 1))]
    for count in range(1, 5):
        features.append(net.conv(net.add("Concat", *features, axis=1), 2 * count, 2, (1, 1)))

    assert kinds(net) == ["conv"] * 5
    checked(net)


def test_a_part_that_is_in_two_places_is_copied_once():
    net = between_layers(lambda net, x: net.add("Concat", x, x, axis=1))

    assert kinds(net) == ["conv", "copy", "conv"]


def test_an_index_outside_its_axis_is_refused_by_the_nodes_name():
    net = one_conv()
    net.add("Gather", "conv0", np.array([0, 8]), axis=1, name="pick")

    with pytest.raises(InputError, match=r"'pick'.*outside the 8 entries"):
        lowered(net)


@pytest.mark.parametrize("overrides", [{"dram.ports": 2}, {"noc.peer_access": True}])
@pytest.mark.parametrize("axes", [[3], [2, 3]])
def test_one_column_or_pixel_is_read_from_a_tensor_that_is_cut_into_rows(axes, overrides):
    net = Net(x=(2, 12, 17, 8))
    y = net.add("Slice", net.conv("x", 12, 12, (1, 1)), *np.array([[6, 7, a] for a in axes]).T)
    net.conv(y, 12, 40, (1, 1))

    checked(net, "conv0", "conv2", overrides=overrides)
    checked(net, overrides=overrides)
