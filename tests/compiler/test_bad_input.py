"""Bad input exits 2 with its cause. A traceback would fail the test in the `cli` fixture."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto

from tests.support.models import Net, one_conv

GOOD = one_conv().model().SerializeToString()


def refused(result, cause):
    assert result.status == 2
    assert re.search(cause, result.err, re.DOTALL), result.err


def save(net):
    onnx.save(net.model() if isinstance(net, Net) else net, "m.onnx")
    return "m.onnx"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (GOOD[: len(GOOD) // 2], "truncated"),
        (GOOD[:2], "truncated"),
        (b"layer,kernel\nconv1,3\n", "not an ONNX"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "Git LFS pointer"),
        (pickle.dumps([1]), "pickle"),
        (b"<!DOCTYPE html>", "HTML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_model(cli, data, cause):
    Path("m.onnx").write_bytes(data)

    refused(cli("m.onnx"), f"m.onnx .*{cause}")


def test_a_cyclic_graph(cli):
    net = Net(x=(1, 4, 8, 8))
    net.conv(net.add("Add", "x", "conv1"), 4, 4, (1, 1))

    refused(cli(save(net)), "cycle.*'add0'")


@pytest.mark.parametrize("location", ["../secret.bin", "{outside}", "link.bin"])
def test_external_data_outside_the_models_folder(cli, tmp_path, location):
    model, folder, outside = one_conv().model(), tmp_path / "inner", tmp_path / "secret.bin"
    tensor = model.graph.initializer[0]
    outside.write_bytes(tensor.raw_data)
    tensor.ClearField("raw_data")
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=location.format(outside=outside))
    folder.mkdir()
    (folder / "link.bin").symlink_to(outside)
    (folder / "m.onnx").write_bytes(model.SerializeToString())

    refused(cli(folder / "m.onnx"), "'w0' is outside the model's folder")


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_weights_that_are_not_numbers(cli, value):
    net = Net(x=(1, 1, 4, 4))
    net.add("Conv", "x", np.full((1, 1, 1, 1), value, np.float32))

    refused(cli(save(net)), "weights .* hold NaN")


def test_filters_that_do_not_fit_their_input(cli):
    net = Net(x=(1, 3, 8, 8))
    net.conv("x", 4, 4)

    refused(cli(save(net)), "'conv0' .* is invalid")


def test_a_model_with_nothing_to_map(cli):
    net = Net(x=(1, 4))
    net.add("Softmax", "x")

    refused(cli(save(net)), "nothing to map.*softmax0")


@pytest.mark.parametrize("strategy", ["paper", "best"])
def test_a_layer_that_fits_no_tiling_gives_the_sram_that_is_just_enough(cli, strategy):
    def compile_with(words):
        return cli(
            save(one_conv(kernel=(7, 7))),
            "--strategy",
            strategy,
            "--set",
            f"core.sram_words={words}",
        )

    refused(result := compile_with(50), "'conv' fits no tiling: it needs at least")
    needed = int(re.search(r"at least (\d+) words", result.err)[1])
    assert (compile_with(needed - 1).status, compile_with(needed).status) == (2, 0)


@pytest.mark.parametrize("shape", [(1, 4, "h", "w"), (1, 4, -1, -1), (1, 4, None, None), None])
def test_dynamic_sizes_ask_for_an_input_shape(cli, shape):
    net = one_conv()
    net.inputs["x"] = shape

    refused(cli(save(net)), "--input-shape x=1,")
    assert (
        json.loads(cli("m.onnx", "--input-shape", "x=2,4,3,3", "--json").out)["total"]["macs"]
        == 2 * 8 * 36
    )


def test_a_dynamic_batch_becomes_one_with_a_notice(cli):
    result = cli(save(one_conv(("N", 4, 3, 3))), "--json")

    assert "dynamic batch; using 1" in result.err
    assert json.loads(result.out)["total"]["macs"] == 8 * 36


def test_a_tensor_past_the_limit_is_refused_before_it_is_allocated(cli):
    refused(cli(save(one_conv((1, 4, 10**6, 10**6)))), "past the limit of 268435456 elements")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--target mesh5x", "unknown target 'mesh5x'.*did you mean 'mesh5x5'"),
        ("--target mesh99x99", "less than or equal to 32"),
        ("--set core.pox=8", "did you mean 'core.p_ox'"),
        ("--strategy papr", "did you mean 'paper'"),
        ("--strategy paper --objective min-edp", "use --strategy best"),
        ("--input-shape X=1,4,8,8", "no input 'X'"),
        ("--input-shape x=1,5,8,8", r"has the shape \(1, 4, 8, 8\)"),
        ("--input-shape x", "NAME=1,3,224,224"),
        ("--max-latency soon", "such as 2.5ms"),
        ("--max-energy 0", "must be a positive number"),
        ("--calibration gone.npz", "cannot read gone.npz"),
        ("--calibration m.onnx", "not an .npz file"),
        ("-o m.onnx", "cannot write the bundle"),
    ],
)
def test_a_bad_option(cli, options, cause):
    refused(cli(save(one_conv()), *options.split()), cause)


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"xx": np.ones((1, 4, 8, 8))}, "no input 'xx'.*did you mean 'x'"),
        ({}, "input 'x' is missing"),
        ({"x": np.ones((1, 8, 8, 4))}, r"the shape \(1, 8, 8, 4\), not \(., 4, 8, 8\)"),
        ({"x": np.full((1, 4, 8, 8), np.nan)}, "NaN"),
        ({"x": np.array([Trap()])}, "pickled objects are never loaded"),
    ],
)
def test_bad_arrays_for_calibration_or_inference(cli, arrays, cause):
    np.savez("in.npz", **arrays)
    Path("out.npz").write_text("earlier")
    cli(save(one_conv()), "-o", "b")

    refused(cli("m.onnx", "--calibration", "in.npz"), cause)
    refused(cli("run", "b", "--input", "in.npz", "--output", "out.npz"), cause)
    assert Path("out.npz").read_text() == "earlier"
    assert not Path("unpickled").exists()
