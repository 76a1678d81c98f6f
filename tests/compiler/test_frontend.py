"""Models as exporters write them. Each must give ONNX Runtime's answer."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnxruntime import quantization

import cnnc
from tests.support.models import Net, check, distance, one_conv, onnx_runtime

f32 = np.float32


def checked(net, *outputs, **options):
    """The nodes of each layer, and those on the host."""
    measured = check(net.model(*outputs), net.feed(), **options).measured
    return [layer.nodes for layer in measured.layers], measured.host_nodes


def small_network(**options):
    net = Net(x=(1, 3, 9, 9), **options)
    y = net.add("Relu", net.batch_norm(net.conv("x", 3, 6), 6))
    y = net.add("Flatten", net.add("MaxPool", y, kernel_shape=[2, 2]))
    net.add("Softmax", net.add("Gemm", y, net.random(5, 216), net.random(5), transB=1))
    return net


@pytest.mark.parametrize("opset", [6, 7, 11, 13, 18, 21, onnx.defs.onnx_opset_version()])
def test_every_opset_gives_the_same_answer(opset):
    known = small_network()
    feed = known.feed()

    result = check(
        small_network(opset=opset).model(), feed, reference=onnx_runtime(known.model(), feed)
    )

    assert result.measured.host_nodes == ("softmax6",)


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_float_types_give_the_float32_answer(dtype):
    known = small_network()
    feed = known.feed()

    check(small_network(dtype=dtype).model(), feed, reference=onnx_runtime(known.model(), feed))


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


def test_an_nhwc_export_keeps_only_its_outermost_transposes_and_folds_its_pads():
    net, y = Net(x=(1, 8, 8, 4)), "x"
    for _ in range(2):
        y = net.add(
            "Pad", net.add("Transpose", y, perm=[0, 3, 1, 2]), np.array([0, 0, 0, 1, 0, 0, 2, 1])
        )
        y = net.add("Transpose", net.conv(y, 4, 4), perm=[0, 2, 3, 1])
        y = net.add("Clip", net.add("Add", y, net.random(4)), f32([0]), f32([6]))

    layers, host = checked(net)

    assert [len(nodes) for nodes in layers] == [5, 4]
    assert len(host) == 2


@pytest.mark.parametrize("batch", [1, 3])
def test_concat_and_flatten_cost_no_copy(batch):
    net = Net(x=(batch, 4, 5, 5))
    y = net.add("Concat", net.conv("x", 4, 3, (1, 1)), "x", axis=1)
    y = net.add("Concat", y, net.conv(y, 7, 2, (1, 1)), axis=1)
    net.add("MatMul", net.add("Flatten", y), net.random(4, 225).T)

    assert checked(net) == ([("conv0",), ("conv2",), ("matmul5",)], ())


def test_the_host_reads_a_concat_only_after_writing_its_part():
    net = Net(x=(1, 4, 5, 5))
    y = net.conv("x", 4, 4)
    whole = net.add("Concat", net.add("Sigmoid", y), y, axis=1)

    checked(net, net.add("Tanh", whole), net.conv(whole, 8, 2))


def test_scores_that_are_concatenated_with_large_boxes_keep_their_precision(tmp_path):
    net = Net(x=(1, 4, 6, 6))
    boxes = net.add("Mul", net.conv("x", 4, 4), f32(600))
    scores = net.add("Sigmoid", net.conv("x", 4, 4))
    name, feed = net.add("Concat", boxes, scores, axis=1), net.feed()

    result = cnnc.run(cnnc.compile(net.model(), "mesh2x2", tmp_path, calibration=feed), feed)

    assert distance(result[name][:, 4:], onnx_runtime(net.model(), feed)[name][:, 4:]) < 0.001


@pytest.mark.parametrize(
    ("constant", "op"), [(f32([0, -1e9, 0, 0]), "Softmax"), (f32(1e-6), "Log")]
)
def test_a_mask_or_an_epsilon_for_a_host_operator_stays_in_float(constant, op):
    net = Net(x=(1, 2, 6, 6))
    y = net.conv("x", 2, 2)
    net.add(op, net.add("Add", net.add("Relu", y) if op == "Log" else y, constant))

    assert len(checked(net)[1]) == 2


@pytest.mark.parametrize(
    "options", [{"strategy": "paper", "overrides": {"core.sram_words": 200}}, {}]
)
@pytest.mark.parametrize("group", [1, 6])
def test_a_channel_with_huge_weights_does_not_spoil_the_others(group, options):
    net = Net(x=(1, 6, 12, 12))
    y = net.add("Mul", net.conv("x", 6, 6, group=group), f32([1, 1, 1e4, 1, 1, 1]).reshape(6, 1, 1))
    net.add("Clip", y, f32(0), f32(6))

    checked(net, tolerance=0.002, **options)


def test_weights_may_be_shared_constant_nodes_and_subgraphs_in_any_order():
    net = Net(x=(1, 4, 8, 8))
    stored = net.add("Constant", value=numpy_helper.from_array(net.random(3, 3, 4, 4)))
    filters = net.add("Mul", net.add("Transpose", stored, perm=[3, 2, 0, 1]), f32(2))
    y = net.add("Conv", net.add("Conv", "x", filters), filters)
    batch = net.add("Slice", net.add("Shape", y), np.array([0]), np.array([1]))
    output = net.add("Reshape", y, net.add("Concat", batch, np.array([-1]), axis=0))
    net.nodes.reverse()

    assert checked(net, output) == ([("conv3",), ("conv4",)], ())


def test_unnamed_duplicate_and_non_ascii_nodes_get_names_of_their_own():
    net, y = Net(x=(1, 2, 12, 12)), "x"
    for _ in range(4):
        y = net.conv(y, 2, 2)
    feed = net.feed()
    expected = onnx_runtime(net.model(), feed)
    for node, name in zip(net.nodes, ("", "卷积", "卷积", "Conv_0"), strict=True):
        node.name = name

    layers = check(net.model(), feed, reference=expected).layers

    assert [layer.name for layer in layers] == ["Conv_0", "卷积", "卷积_2", "Conv_0_2"]


def test_convolutions_in_local_functions_and_constant_branches_are_mapped():
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["": 18, "local": 1]>
        g (float[1, 1, 4, 4] x) => (float[1, 1, 4, 4] z) <float[1, 1, 1, 1] w = {2}, bool c = {1}> {
            y = local.block (x, w)
            z = If (c) <
                then_branch = t () => (float[1, 1, 4, 4] a) { a = Conv (y, w) },
                else_branch = e () => (float[1, 1, 4, 4] b) { b = Tanh (y) }
            >
        }
        <domain: "local", opset_import: ["": 18]>
        block (p, q) => (r) { s = Conv (p, q)  r = Relu (s) }
    """)

    measured = check(model, Net(x=(1, 1, 4, 4)).feed()).measured

    assert (len(measured.layers), measured.host_nodes) == (2, ())


def test_a_resize_has_the_size_that_onnx_runtime_gives_it():
    net = Net(x=(1, 2, 32, 32))
    net.conv(net.add("Resize", net.conv("x", 2, 2), "", f32([1, 1, 0.7, 0.7])), 2, 2)

    assert checked(net)[1] == ("resize1",)


@pytest.mark.parametrize("form", ["QDQ", "QOperator", "dynamic"])
def test_quantised_models_map_their_convolutions(tmp_path, form):
    net = Net(x=(1, 4, 10, 10), opset=13)
    net.conv(net.add("Relu", net.conv("x", 4, 8)), 8, 8)
    feed, model, path = net.feed(), net.model(), tmp_path / "quantised.onnx"
    model.graph.output[0].type.tensor_type.elem_type = TensorProto.FLOAT
    if form == "dynamic":
        quantization.quantize_dynamic(model, path, weight_type=quantization.QuantType.QUInt8)
    else:
        samples = iter([feed])
        reader = type("Reader", (), {"get_next": lambda _: next(samples, None)})()
        quantization.quantize_static(
            model, path, reader, quantization.QuantFormat[form], per_channel=True
        )

    measured = check(onnx.load(path), feed, tolerance=0.02).measured

    assert measured.total.macs == 8 * 4 * 9 * 64 + 8 * 8 * 9 * 36


def test_external_data_beside_the_model_is_read(tmp_path):
    net = one_conv()
    feed = net.feed()
    onnx.save(
        net.model(),
        tmp_path / "m.onnx",
        save_as_external_data=True,
        location="m.data",
        size_threshold=0,
    )

    check(tmp_path / "m.onnx", feed, reference=onnx_runtime(net.model(), feed))


@pytest.mark.parametrize("form", ["missing external data", "graph inputs"])
def test_a_model_without_weights_simulates_and_verifies_but_does_not_run(cli, tmp_path, form):
    net = small_network()
    model = net.model()
    if form == "graph inputs":
        model.graph.input.extend(
            helper.make_tensor_value_info(w.name, w.data_type, w.dims) for w in net.initializers
        )
        model.graph.ClearField("initializer")
    onnx.save(
        model, tmp_path / "m.onnx", save_as_external_data=True, location="m.data", size_threshold=0
    )
    (tmp_path / "m.data").unlink(missing_ok=True)
    np.savez(tmp_path / "in.npz", **net.feed())

    compiled = cli("m.onnx", "-o", "b", "--simulate", "--verify")
    ran = cli("run", "b", "--input", "in.npz", "--output", "out.npz")

    assert compiled.status == 0
    assert "Verified with seeded weights" in compiled.out
    assert ran.status == 2
    assert "no data for 'w0'" in ran.err
    assert not (tmp_path / "out.npz").exists()


def test_conv_only_leaves_everything_else_on_the_host():
    layers, host = checked(small_network(), conv_only=True)

    assert layers == [("conv0", "batchnormalization1", "relu2")]
    assert host == ("maxpool3", "flatten4", "gemm5", "softmax6")


@pytest.mark.parametrize("rows", [1, 4])
def test_a_residual_around_a_matmul_keeps_its_place_in_a_concat_or_in_sram(rows):
    net = Net(x=(2, rows, 16))
    joined, spread = (
        net.add("Add", net.add("MatMul", "x", net.random(16, 16)), "x") for _ in range(2)
    )
    whole = net.add("Concat", joined, net.add("MatMul", "x", net.random(16, 16)), axis=1)

    checked(net, whole, net.conv(spread, rows, 4, (3,)), overrides={"noc.peer_access": True})


def test_a_pad_stays_with_a_convolution_that_is_on_the_host():
    net = Net(x=(1, 2, 16, 16))
    y = net.add("Pad", net.conv("x", 2, 2), np.array([0, 0, 1, 1] * 2))
    net.conv(y, 2, 2, (1, 1), strides=[4, 4], auto_pad="SAME_UPPER")

    assert checked(net)[1] == ("pad1", "conv2")


@pytest.mark.parametrize(
    ("op", "operands", "status"),
    [("Clip", (f32(0), f32(6)), 0), ("Resize", ("", f32([1, 1, 2, 2])), 2)],
)
def test_missing_small_constants_are_seeded_unless_a_shape_depends_on_them(
    cli, tmp_path, op, operands, status
):
    net = Net(x=(1, 2, 8, 8))
    net.conv(net.add(op, net.conv("x", 2, 2), *operands), 2, 2)
    onnx.save(
        net.model(),
        tmp_path / "m.onnx",
        save_as_external_data=True,
        location="m.data",
        size_threshold=0,
    )
    (tmp_path / "m.data").unlink()

    assert cli("m.onnx", "--verify").status == status
