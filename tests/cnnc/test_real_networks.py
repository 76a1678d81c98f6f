import json

import numpy as np
import onnx
import pytest

import cnnc
from tests.support.models import LIGHT_MODELS, MODELS, check, distance, public_case

CONV_CASES = [
    "Conv1d_pad2",
    "Conv2d",
    "Conv2d_depthwise_padded",
    "Conv2d_dilated",
    "Conv2d_groups",
    "Conv2d_strided",
    "ConvTranspose2d",
    "Linear",
]


def tensor(path):
    return onnx.numpy_helper.to_array(onnx.load_tensor(path))


@pytest.mark.parametrize("strategy", ["paper", "best"])
def test_mnist_gives_its_three_expected_outputs(cli, strategy):
    case = public_case("mnist")
    inputs = [tensor(case / f"input_{n}.pb") for n in range(3)]
    np.savez("samples.npz", Input3=np.concatenate(inputs))
    assert (
        cli(
            case / "model.onnx", "-o", "b", "--strategy", strategy, "--calibration", "samples.npz"
        ).status
        == 0
    )

    for number, image in enumerate(inputs):
        np.savez("in.npz", Input3=image)
        result = cli("run", "b", "--input", "in.npz", "--output", "out.npz")

        assert (result.status, result.err) == (0, "")
        assert (
            distance(np.load("out.npz")["Plus214_Output_0"], tensor(case / f"output_{number}.pb"))
            < 0.01
        )


@pytest.mark.parametrize("strategy", ["paper", "best"])
@pytest.mark.parametrize("name", CONV_CASES)
def test_the_onnx_backend_cases_run_on_the_mesh(name, strategy):
    case = public_case("onnx-conv") / name
    feed, expected = {"0": tensor(case / "input_0.pb")}, {"3": tensor(case / "output_0.pb")}

    assert (
        check(
            case / "model.onnx", feed, "mesh5x5", reference=expected, strategy=strategy
        ).measured.host_nodes
        == ()
    )


def nodes_on_the_mesh(model, performance, *ops):
    mapped = {node for layer in performance.layers for node in layer.nodes}
    names = [
        node.name or f"{node.op_type}_{at}"
        for at, node in enumerate(model.graph.node)
        if node.op_type in ops
    ]
    assert mapped.issuperset(names)
    return len(names)


def test_ultraface_has_all_its_convolutions_on_the_mesh_and_the_right_outputs():
    model = onnx.load(public_case("ultraface") / "model.onnx")
    feed = {"input": np.random.default_rng(0).uniform(-1, 1, (1, 3, 240, 320)).astype(np.float32)}

    measured = check(model, feed, "mesh5x5", tolerance=0.02).measured

    mapped = {node for layer in measured.layers for node in layer.nodes}
    assert sum(node.startswith("Conv") for node in mapped) == 52


@pytest.mark.parametrize(
    "path", sorted(LIGHT_MODELS.glob("light_*.onnx")), ids=lambda path: path.stem
)
def test_the_onnx_packages_networks_simulate_with_every_conv_and_gemm_on_the_mesh(tmp_path, path):
    bundle = cnnc.compile(path, "mesh5x5", tmp_path)

    measured = cnnc.simulate(bundle)

    (tmp_path / "dram.bin").unlink()  # hundreds of megabytes
    assert nodes_on_the_mesh(onnx.load(path), measured, "Conv", "Gemm") > 0
    assert measured.total.dram_words == bundle.predicted.total.dram_words


@pytest.mark.parametrize(
    ("network", "macs"),
    [("alexnet", 724e6), ("mobilenetv2", 301e6), ("resnet50", 4089e6), ("vgg16", 15470e6)],
)
def test_the_example_networks_verify_and_have_their_published_macs(cli, network, macs):
    result = cli(MODELS / f"{network}.onnx", "--verify", "--json")

    report = json.loads(result.out)["verification"]
    assert (result.status, report["seeded_weights"]) == (0, True)
    assert report["measured"]["total"]["macs"] == pytest.approx(macs, rel=0.001)
    assert report["output_errors"]["output"] < 0.01
