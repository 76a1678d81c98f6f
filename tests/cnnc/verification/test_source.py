import numpy as np
import onnx
import pytest
from onnx import TensorProto

from cnnc.verification.source import run_source
from tests.support.models import FAULTS, Net, distance, one_conv, onnx_runtime, public_case


@pytest.mark.parametrize("name", FAULTS)
def test_every_fault_case_gives_its_expected_output(name):
    case = public_case("faults") / name
    expected = np.load(case / "expected.npz")

    run = run_source(onnx.load(case / "model.onnx"), dict(np.load(case / "input.npz")), expected)

    assert run.problem == ""
    assert all(distance(run.values[key], expected[key]) < 1e-5 for key in expected)


def test_it_gives_the_intermediates_that_the_file_has():
    net = one_conv()
    net.add("Relu", "conv0")
    feed = net.feed()

    run = run_source(net.model(), feed, ["conv0", "relu1", "not in the file"])

    assert (run.engine, list(run.values)) == ("ONNX Runtime", ["conv0", "relu1"])
    assert np.array_equal(run.values["conv0"], onnx_runtime(net.model("conv0"), feed)["conv0"])


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_float_types_are_fed_and_returned_as_float32(dtype):
    net = Net(x=(1, 1, 2, 2), dtype=dtype)
    y = net.add("Conv", "x", np.full((1, 1, 1, 1), 2, dtype))

    value = run_source(net.model(), {"x": np.ones((1, 1, 2, 2), np.float32)}, [y]).values[y]

    assert (value.dtype, value.ravel().tolist()) == (np.float32, [2] * 4)


def test_opset_6_broadcasts_from_its_axis():
    net = Net(x=(1, 2, 2), opset=6)
    y = net.add("Add", "x", np.float32([1, 2]), broadcast=1, axis=1)

    run = run_source(net.model(), {"x": np.zeros((1, 2, 2))}, [y])

    assert (run.engine, run.values[y].tolist()) == ("onnx.reference", [[[1, 1], [2, 2]]])


def test_the_feed_supplies_missing_weights_and_no_other_file_is_read(tmp_path, monkeypatch):
    net = Net(x=(1, 1, 1, 1))
    y = net.add("Conv", "x", np.ones((1, 1, 1, 1), np.float32))
    model, feed = net.model(), {"x": np.ones((1, 1, 1, 1))}
    weights = model.graph.initializer[0]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.bin").write_bytes(weights.raw_data)
    weights.ClearField("raw_data")
    weights.data_location = TensorProto.EXTERNAL
    weights.external_data.add(key="location", value="w.bin")

    assert run_source(model, {**feed, "w0": np.full((1, 1, 1, 1), 3)}, [y]).values[y].item() == 3
    assert "'w0' is not in the file" in run_source(model, feed, [y]).problem


def test_a_file_that_nothing_runs_names_the_node():
    net = Net(x=(1, 2))
    y = net.add("Mystery", "x", name="odd")

    run = run_source(net.model(), net.feed(), [y])

    assert (run.engine, run.values) == (None, {})
    assert "node 'odd' (Mystery) runs neither" in run.problem
