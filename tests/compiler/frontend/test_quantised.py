"""An int8 file reads as a float network that is within rounding of what ONNX Runtime gives."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto
from onnxruntime import quantization

import cnnc
from compiler.frontend.load import read_model
from compiler.frontend.normalise import normalise
from tests.support.models import Net, distance, onnx_runtime, public_case

f32, u8, i8 = np.float32, np.uint8, np.int8
MS = {"domain": "com.microsoft"}


def integer_nodes(graph):
    return [
        n.op_type for n in graph.nodes if n.op_type[0] == "Q" or "ntize" in n.op_type or n.domain
    ]


def read(net, feed=None):
    """The graph, and how far its output is from the file's."""
    model, feed = net.model(), feed or net.feed()
    model.opset_import.add(domain="com.microsoft", version=1)
    graph = normalise(model, None, {})
    [actual], [expected] = (
        next(graph.run([feed], graph.outputs)).values(),
        onnx_runtime(model, feed).values(),
    )
    assert actual.dtype == expected.dtype
    return graph, distance(actual, expected)


def block():
    net = Net(x=(1, 4, 8, 8), opset=17)
    y = net.add("MaxPool", net.add("Relu", net.conv("x", 4, 8)), kernel_shape=[2, 2])
    gate = net.add("Sigmoid", net.conv(net.add("GlobalAveragePool", y), 8, 8, (1, 1)))
    y = net.add("Add", net.add("Mul", y, gate), net.add("LeakyRelu", net.conv(y, 8, 8, (1, 1))))
    y = net.add("AveragePool", net.add("Concat", y, y, axis=1), kernel_shape=[3, 3], strides=[2, 2])
    y = net.add("Gemm", net.add("Flatten", y), net.random(9, 64), net.random(9), transB=1)
    net.add("Softmax", net.add("MatMul", y, net.random(5, 9).T))
    return net


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("form", ["QDQ", "QOperator", "dynamic"])
def test_a_quantised_network_reads_as_the_float_one_that_it_came_from(tmp_path, form, per_channel):
    net, path = block(), tmp_path / "q.onnx"
    feed, model = net.feed(), net.model()
    model.graph.output[0].type.tensor_type.elem_type = TensorProto.FLOAT
    [expected] = onnx_runtime(model, feed).values()
    options = {"per_channel": per_channel, "weight_type": quantization.QuantType.QUInt8}
    if form == "dynamic":
        quantization.quantize_dynamic(model, path, **options)
    else:
        samples = iter([feed])
        reader = type("Reader", (), {"get_next": lambda _: next(samples, None)})()
        options["activation_type"] = options["weight_type"]
        quantization.quantize_static(model, path, reader, quantization.QuantFormat[form], **options)

    graph = normalise(read_model(path), path, {})

    assert graph.quantised
    assert integer_nodes(graph) == []
    assert {"Cast", "Identity"}.isdisjoint(node.op_type for node in graph.nodes)
    assert distance(next(graph.run([feed], graph.outputs))[graph.outputs[0]], expected) < 0.02
    in_file = {node.name for node in read_model(path).graph.node}
    assert {node.name for node in graph.nodes if node.op_type in ("Conv", "MatMul")} <= in_file


@pytest.mark.parametrize("opset", [10, 13, 21])
def test_an_activation_is_clipped_to_its_range_and_not_rounded(opset):
    net = Net(x=(4,), opset=opset)
    grid = f32(0.5), i8(-120)
    y = net.add("DequantizeLinear", net.add("QuantizeLinear", "x", *grid), *grid)

    graph = normalise(net.model(), None, {})

    assert [(node.op_type, node.name) for node in graph.nodes] == [("Clip", "quantizelinear0")]
    assert next(graph.run([{"x": f32([-9, 0.125, 7, 200])}], [y]))[y].tolist() == [
        -4,
        0.125,
        7,
        123.5,
    ]
    assert graph.ranges == {"x": 123.5, y: 123.5}
    again = normalise(graph.to_onnx(), None, {})
    assert (again.quantised, again.ranges) == (True, graph.ranges)


A, B, Y = (f32(0.02), u8(140)), (f32(0.03), u8(100)), (f32(0.04), u8(120))
FINE = f32(1 / 256), u8(0)
W = np.arange(-12, 12, dtype=i8).reshape(4, 6) * 5
FORMS = {
    "where": lambda n, q: (n.add("QLinearWhere", np.arange(4) < 2, q, *A, q, *B, *Y, **MS), Y),
    "channels last": lambda n, q: (
        n.add("QLinearGlobalAveragePool", q, *A, *Y, channels_last=1, **MS),
        Y,
    ),
    "old softmax": lambda n, q: (
        n.add("QLinearSoftmax", q, *A, *FINE, axis=2, opset=11, **MS),
        FINE,
    ),
    "per-column matmul": lambda n, q: (
        n.add("QLinearMatMul", q, *A, W, np.arange(1, 7, dtype=f32) / 200, np.zeros(6, i8), *Y),
        Y,
    ),
    "gemm with alpha": lambda n, q: (
        n.add(
            "QGemm",
            *(n.add("Flatten", q, axis=3), *A, W, f32(0.01), i8(0)),
            *(np.arange(6, dtype=np.int32) * 900, *Y),
            alpha=0.5,
            **MS,
        ),
        Y,
    ),
    "another scale": lambda n, q: (n.add("Transpose", q), B),
    "pad": lambda n, q: (n.add("Pad", q, np.array([0, 0, 1, 1] * 2)), A),
    "clip": lambda n, q: (n.add("Clip", q, u8(130), u8(200)), A),
    "concat": lambda n, q: (n.add("Concat", np.full((1, 1, 2, 4), 7, u8), q, axis=1), A),
}


@pytest.mark.parametrize("form", FORMS)
def test_integer_operators_become_float_ones(form):
    net = Net(x=(1, 3, 2, 4))
    result, grid = FORMS[form](net, net.add("QuantizeLinear", "x", *A))
    net.add("DequantizeLinear", result, *grid)

    graph, error = read(net)

    assert integer_nodes(graph) == []
    assert error < 0.03


def test_a_scale_for_each_channel_clips_each_to_its_own_range():
    net = Net(x=(1, 2, 8, 8))
    grid = f32([0.002, 0.03]), i8([0, 9])
    net.add("DequantizeLinear", net.add("QuantizeLinear", "x", *grid), *grid)

    graph, error = read(net)

    assert integer_nodes(graph) == []
    assert error < 0.02


def test_integer_inputs_and_outputs_keep_their_types(tmp_path):
    net = Net(x=(1, 4, 5, 5), dtype=u8)
    y = net.add("QLinearConv", "x", *A, W.T.reshape(6, 4, 1, 1), f32(0.01), i8(0), *Y)
    feed = {"x": net.rng.integers(256, size=(1, 4, 5, 5), dtype=u8)}

    actual = cnnc.run(cnnc.compile(net.model(), "mesh2x2", tmp_path, calibration=feed), feed)[y]

    assert actual.dtype == u8
    assert np.abs(actual.astype(int) - onnx_runtime(net.model(), feed)[y]).max() <= 1


def test_a_quantised_file_without_its_data_reads_as_float_too(tmp_path):
    net = Net(x=(1, 4, 5, 5))
    q = net.add("QuantizeLinear", "x", *A)
    q = net.add("QLinearConv", q, *A, W.T.reshape(6, 4, 1, 1), f32(0.01), i8(0), *Y)
    y, feed, path = net.add("DequantizeLinear", q, *Y), net.feed(), tmp_path / "m.onnx"
    onnx.save(net.model(), path, save_as_external_data=True, location="m.data", size_threshold=0)
    (tmp_path / "m.data").unlink()
    data = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in net.initializers}

    graph = normalise(read_model(path), path, {})

    assert integer_nodes(graph) == []
    expected = onnx_runtime(net.model(), feed)[y]
    assert distance(onnx_runtime(graph.to_onnx(), feed | data)[y], expected) < 0.03


@pytest.mark.parametrize("name", ["orientation-qdq", "regnet-qoperator"])
def test_the_exported_int8_files_have_only_float_nodes_and_a_range_for_every_clip(name):
    path = public_case("exports") / name / "model.onnx"

    graph = normalise(read_model(path), path, {})

    assert integer_nodes(graph) == []
    assert all(node.output[0] in graph.ranges for node in graph.nodes if node.op_type == "Clip")
