"""What goes to the mesh, and what stays on the host."""

from math import prod

import pytest

import cnnc
from compiler.frontend.load import read_model
from compiler.frontend.normalise import normalise
from compiler.ir.layers import Host
from compiler.network_passes.lower import lower
from tests.support.models import (
    Net,
    between_layers,
    check,
    checked,
    kinds,
    public_case,
    small_network,
)


def test_conv_only_leaves_everything_else_on_the_host():
    layers, host = checked(small_network(), conv_only=True)

    assert layers == [("conv0", "batchnormalization1", "relu2")]
    assert host == ("maxpool3", "flatten4", "gemm5", "softmax6")


def test_the_host_reads_a_concat_only_after_writing_its_part():
    net = Net(x=(1, 4, 5, 5))
    y = net.conv("x", 4, 4)
    whole = net.add("Concat", net.add("Sigmoid", y), y, axis=1)

    checked(net, net.add("Tanh", whole), net.conv(whole, 8, 2))


EXPORTS = [
    *("orientation", "mobilenetv3", "shufflenet", "unet", "superres", "tcn", "mobilevit"),
    *("orientation-qdq", "regnet-qoperator"),
]


@pytest.mark.parametrize("name", EXPORTS)
def test_a_public_export_has_no_host_node_between_two_layers(name):
    path = public_case("exports") / name / "model.onnx"

    steps = lower(normalise(read_model(path), path, {}), conv_only=False).steps

    assert not any(isinstance(step, Host) for step in steps[1:-1])


@pytest.mark.parametrize(("name", "peers"), [("unet", True), ("superres", False), ("tcn", True)])
def test_a_small_public_export_verifies_and_is_predicted(name, peers, tmp_path):
    case, overrides = public_case("exports") / name, {"noc.peer_access": peers}
    bundle = cnnc.compile(
        case / "model.onnx",
        "mesh4x4",
        tmp_path,
        calibration=case / "calibration.npz",
        overrides=overrides,
    )

    result = cnnc.verify(bundle)

    assert result.failures == ()
    assert max(result.output_errors.values()) < 0.005
    assert result.predicted.total.cycles == pytest.approx(result.measured.total.cycles, rel=0.05)


def test_a_node_between_layers_that_the_mesh_lacks_is_a_trip():
    net = between_layers(lambda net, x: net.add("LRN", x, size=3))

    total = check(net.model(), net.feed()).measured.total

    assert (total.host_trips, total.host_words) == (1, 2 * prod(net.inputs["x"]))


def test_work_before_the_first_layer_and_after_the_last_is_no_trip():
    net = Net(x=(1, 3, 6, 6))
    net.add("Softmax", net.conv(net.add("Tanh", "x"), 3, 4))

    assert kinds(net) == ["Tanh", "conv", "Softmax"]
    assert check(net.model(), net.feed()).measured.total.host_trips == 0
