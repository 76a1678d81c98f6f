"""What the graph remembers of the user's file: its source, and its weights that lack data."""

import numpy as np
import onnx
from onnx import numpy_helper

from cnnc.verification.source import run_source
from compiler.frontend.load import read_model
from compiler.frontend.normalise import normalise
from tests.support.models import Net, distance, one_conv, onnx_runtime


def saved_apart(net, folder):
    path = folder / "m.onnx"
    onnx.save(net.model(), path, save_as_external_data=True, location="m.data", size_threshold=0)
    return path


def test_the_source_holds_the_external_data_and_takes_the_new_batch(tmp_path):
    net = one_conv()
    path = saved_apart(net, tmp_path)
    net.inputs["x"] = (3, 4, 8, 8)
    feed = net.feed()

    source = onnx.load_model_from_string(normalise(read_model(path), path, net.inputs).source())

    assert (
        distance(onnx_runtime(source, feed)["conv0"], onnx_runtime(net.model(), feed)["conv0"]) == 0
    )


def test_the_files_own_missing_weights_give_the_same_answer_in_the_graph_and_the_source(tmp_path):
    net = Net(x=(1, 6, 5, 4))
    filters = net.add("Transpose", net.random(3, 3, 4, 2), perm=[3, 2, 0, 1])
    y = net.add("Conv", net.add("Transpose", "x", perm=[0, 3, 1, 2]), filters)
    y = net.add("Add", net.add("Transpose", y, perm=[0, 2, 3, 1]), net.random(3, 2))
    y = net.conv(net.add("Transpose", y, perm=[0, 3, 1, 2]), 2, 2, name="Transpose_0")
    path = saved_apart(net, tmp_path)
    (tmp_path / "m.data").unlink()
    weights = {tensor.name: numpy_helper.to_array(tensor) for tensor in net.initializers}
    feed = net.feed()

    graph = normalise(read_model(path), path, {})
    stored, source = graph.to_onnx(), onnx.load_model_from_string(graph.source())

    expected = onnx_runtime(net.model(), feed)[y]
    assert {value.name for value in stored.graph.input} == {"x", *weights}
    assert np.allclose(onnx_runtime(stored, feed | weights)[y], expected, atol=1e-6)
    assert np.allclose(run_source(source, feed | weights, [y]).values[y], expected, atol=1e-6)
    assert normalise(stored, None, {}, ["x"]).nodes[-1].name == "Transpose_0"
