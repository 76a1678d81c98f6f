"""Kinds of model that are easy to misread: each public case, and its other forms built here."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

import cnnc
from cnnc.verification.source import run_source
from compiler.frontend.load import read_model
from compiler.frontend.normalise import normalise
from grammars.errors import InputError
from tests.support.models import FAULTS, Net, distance, one_conv, onnx_runtime, public_case

f32 = np.float32


def assert_channels_close(actual, expected):
    assert actual.shape == expected.shape
    for channel in range(expected.shape[1]):
        assert distance(actual[:, channel], expected[:, channel]) < 0.01


def assert_compiles_to(model, feed, expected, folder):
    bundle = cnnc.compile(model, "mesh2x2", folder / "bundle", calibration=feed)
    outputs = cnnc.run(bundle, feed)
    assert cnnc.verify(bundle).failures == ()
    for name in expected:
        assert_channels_close(outputs[name], expected[name])


def assert_both_give(model, feed, expected):
    """The graph and the user's file, which are run by different code."""
    graph = normalise(model, None, {})
    [ours], source = (
        next(graph.run([feed], graph.outputs)).values(),
        run_source(model, feed, graph.outputs),
    )
    assert source.problem == ""
    assert distance(ours, expected) < 1e-5
    assert distance(source.values[graph.outputs[0]], expected) < 1e-5


def typed(values, element):
    return np.asarray(values).astype(helper.tensor_dtype_to_np_dtype(element))


@pytest.mark.parametrize("name", FAULTS)
def test_a_public_case_verifies_and_is_within_a_hundredth_in_every_channel(name, tmp_path):
    case = public_case("faults") / name
    feed, expected = (dict(np.load(case / f"{part}.npz")) for part in ("input", "expected"))

    assert_compiles_to(case / "model.onnx", feed, expected, tmp_path)


def test_the_public_convolutions_inside_an_if_compile_once_their_input_is_fixed(cli):
    path = public_case("faults") / "convs-inside-if" / "model.onnx"

    assert "--input-value sr=" in cli(path).err
    assert cli(path, "--input-value", "sr=16000", "--verify").status == 0


@pytest.mark.parametrize("element", ["INT4", "UINT4", "FLOAT4E2M1", "FLOAT8E5M2", "BFLOAT16"])
def test_packed_weights_are_read_from_an_external_file_without_a_length(element, tmp_path):
    net, values = (
        Net(x=(1, 3, 1, 1), opset=23),
        f32([1, 2, 3, 4, 6, 0, 1, 2, 3]).reshape(3, 3, 1, 1),
    )
    stored = typed(values, getattr(TensorProto, element))
    net.add("Conv", "x", net.add("Cast", stored, to=TensorProto.FLOAT))
    model, path = net.model(), tmp_path / "m.onnx"
    tensor = model.graph.initializer[0]
    (tmp_path / "w.bin").write_bytes(tensor.raw_data)
    tensor.ClearField("raw_data")
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="w.bin")
    path.write_bytes(model.SerializeToString())

    assert np.array_equal(normalise(read_model(path), path, {}).constants["cast0"], values)


@pytest.mark.parametrize("opset", [21, onnx.defs.onnx_opset_version()])
@pytest.mark.parametrize(
    ("element", "levels"),
    [("FLOAT8E4M3FN", [-0.625, 4.5, 448]), ("INT4", [-1, 4, 7]), ("INT8", [-1, 4, 127])],
)
def test_weights_that_the_file_quantises_are_rounded_to_their_type(element, levels, opset):
    net, zero = Net(x=(3,), opset=opset), typed(0, getattr(TensorProto, element))
    q = net.add("QuantizeLinear", f32([-1.23, 8.8, 2000]), f32(2), zero)
    net.add("Mul", "x", net.add("DequantizeLinear", net.add("Transpose", q), f32(2), zero))

    assert_both_give(net.model(), {"x": np.ones(3, f32)}, 2 * f32(levels))


@pytest.mark.parametrize(("element", "name"), [(TensorProto.COMPLEX64, "COMPLEX64"), (99, "99")])
def test_a_type_that_cannot_be_decoded_is_refused_by_name(element, name):
    model = one_conv().model()
    model.graph.initializer[0].data_type = element

    with pytest.raises(InputError, match=f"'w0' has the element type {name}"):
        normalise(model, None, {})


def sparse_net(indices):
    values, where = (
        numpy_helper.from_array(f32([5, 7]), "s"),
        numpy_helper.from_array(np.array(indices)),
    )
    net = Net(x=(2, 2))
    net.add(
        "Add",
        "x",
        net.add("Constant", sparse_value=helper.make_sparse_tensor(values, where, [2, 2])),
    )
    return net


@pytest.mark.parametrize("indices", [[1, 2], [[0, 1], [1, 0]]])
def test_sparse_constants_take_flat_indices_or_coordinates(indices):
    assert_both_give(
        sparse_net(indices).model(), {"x": np.zeros((2, 2), f32)}, f32([[0, 5], [7, 0]])
    )


@pytest.mark.parametrize("indices", [[1, 4], [-1, 2], [1], [[0, 2], [1, 0]]])
def test_sparse_indices_outside_the_tensor_are_refused(indices):
    with pytest.raises(InputError, match="indices of the sparse tensor"):
        normalise(sparse_net(indices).model(), None, {})


@pytest.mark.parametrize(("axis", "shape"), [(0, (3,)), (1, (3,)), (1, (3, 3)), (None, (3, 3))])
@pytest.mark.parametrize(("op", "rule"), [("Sub", np.subtract), ("Mul", np.multiply)])
def test_opset_6_broadcasts_a_computed_operand_from_its_axis(op, rule, axis, shape):
    net = Net(x=(3, 3, 3, 3), b=shape, opset=6)
    net.add(op, "x", "b", broadcast=1, axis=axis)
    feed, later = net.feed(), 0 if axis is None else 4 - axis - len(shape)

    assert_both_give(net.model(), feed, rule(feed["x"], feed["b"].reshape(shape + (1,) * later)))


@pytest.mark.parametrize(("opset", "slopes"), [(6, [[1, 1], [2, 2]]), (7, [[1, 2], [1, 2]])])
def test_prelus_slope_is_for_each_channel_only_before_opset_7(opset, slopes):
    net = Net(x=(1, 2, 2), opset=opset)
    net.add("PRelu", "x", f32([1, 2]))

    assert_both_give(net.model(), {"x": -np.ones((1, 2, 2), f32)}, -f32([slopes]))


@pytest.mark.parametrize(("mode", "row"), [("nearest", [0, 0, 4, 4]), ("bilinear", [0, 2, 4, 4])])
def test_opset_6_upsamples_by_its_height_and_width_scales(mode, row):
    net = Net(x=(1, 1, 1, 2), opset=6)
    net.add("Upsample", "x", height_scale=1.0, width_scale=2.0, mode=mode)

    assert_both_give(net.model(), {"x": f32([[[[0, 4]]]])}, f32([[[row]]]))


def test_an_opset_below_6_gets_our_own_message():
    net = one_conv()
    net.opset = 5

    with pytest.raises(InputError, match="uses opset 5, and cnnc reads opset 6 and later"):
        normalise(net.model(), None, {})


@pytest.mark.parametrize(
    ("opset", "attributes", "extra_outputs"),
    [
        (6, {"is_test": 0}, []),
        (7, {}, ["m", "v", "sm", "sv"]),
        (9, {}, ["", "v"]),
        (15, {"training_mode": 1}, []),
        (15, {"training_mode": 1}, ["", "v"]),
    ],
)
def test_a_training_batch_norm_uses_its_batchs_statistics(opset, attributes, extra_outputs):
    net = Net(x=(2, 3, 6, 6), opset=opset)
    y = net.conv("x", 3, 3)
    feed = net.feed()
    before = onnx_runtime(net.model(), feed)[y]
    ones = net.constant(np.ones(3, f32))
    y = net.add("BatchNormalization", y, ones, ones, ones, ones, **attributes)
    net.nodes[-1].output.extend(extra_outputs)
    mean, deviation = (f(before, (0, 2, 3), keepdims=True) for f in (np.mean, np.std))

    assert_both_give(net.model(y), feed, (before - mean) / np.sqrt(deviation**2 + 1e-5) + 1)
    assert len(normalise(net.model(y), None, {}).nodes[-1].output) > 1


@pytest.mark.parametrize("layout", [0, 1])
def test_a_recurrent_node_may_omit_inputs_and_outputs_anywhere(layout):
    def lstm(layout):
        net, state = (
            Net(x=(3, 3, 4)),
            np.arange(6, dtype=f32).reshape((3, 1, 2) if layout else (1, 3, 2)),
        )
        operands = net.random(1, 8, 4), net.random(1, 8, 2), "", "", state, "", ""
        net.add("LSTM", "x", *operands, hidden_size=2, layout=layout)
        net.nodes[0].output[:] = ["", "", "cell"]
        return net.model("cell")

    x = Net(x=(3, 3, 4)).feed()["x"]
    expected = onnx_runtime(lstm(0), {"x": x})["cell"]

    graph = normalise(lstm(layout), None, {})

    actual = next(graph.run([{"x": x.swapaxes(0, layout)}], ["cell"]))["cell"]
    assert distance(actual.swapaxes(0, layout), expected) < 1e-6


@pytest.mark.parametrize(
    ("mode", "pads"), [("SAME_UPPER", [2, 1, 2, 2]), ("SAME_LOWER", [2, 2, 2, 1])]
)
def test_same_padding_spans_the_dilated_kernel(mode, pads):
    window = {"shape": (1, 2, 7, 8), "dilations": [2, 2], "strides": [1, 2]}
    explicit = one_conv(pads=pads, **window)
    feed = explicit.feed()

    expected = onnx_runtime(explicit.model(), feed)["conv0"]

    assert_both_give(one_conv(auto_pad=mode, **window).model(), feed, expected)


@pytest.mark.parametrize("opset", [6, 13])
@pytest.mark.parametrize("op", ["MaxPool", "AveragePool"])
def test_a_same_pool_whose_stride_is_past_its_window_has_no_padding(op, opset):
    net = Net(x=(1, 1, 6, 6), opset=opset)
    net.add(op, "x", kernel_shape=[1, 1], strides=[3, 3], auto_pad="SAME_UPPER")
    feed = net.feed()

    assert_both_give(net.model(), feed, feed["x"][:, :, ::3, ::3])


@pytest.mark.parametrize(
    "window",
    [
        {"output_shape": [3, 4]},
        {"output_shape": [14, 9], "auto_pad": "SAME_UPPER"},
        {"pads": [5, 0, 1, 4]},
        {"auto_pad": "SAME_LOWER", "dilations": [2, 3]},
    ],
)
def test_a_transposed_convolution_may_crop_or_extend_its_output(window, tmp_path):
    net = Net(x=(1, 2, 6, 6))
    net.add("ConvTranspose", "x", net.random(2, 3, 3, 3), net.random(3), strides=[2, 2], **window)
    feed = net.feed()

    assert_compiles_to(net.model(), feed, onnx_runtime(net.model(), feed), tmp_path)


def test_an_output_shape_that_the_input_cannot_fill_is_refused():
    net = Net(x=(1, 2, 6, 6))
    net.add("ConvTranspose", "x", net.random(2, 3, 3, 3), output_shape=[9, 9])

    with pytest.raises(InputError, match=r"gives at most \[8, 8\]"):
        normalise(net.model(), None, {})


@pytest.mark.parametrize("op", ["FusedConv", "QLinearAdd", "QGemm", "SkipLayerNormalization"])
def test_a_node_that_lacks_its_operands_ends_in_a_message(op, cli):
    net = one_conv()
    net.add(op, "conv0", domain="com.microsoft", name="odd")
    onnx.save(net.model(), "m.onnx")

    result = cli("m.onnx")

    assert (result.status, "'odd'" in result.err) == (2, True)
