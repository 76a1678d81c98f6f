"""Models as exporters write them. Each must give ONNX Runtime's answer."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnxruntime import quantization

from tests.support.models import (
    Net,
    check,
    checked,
    one_conv,
    onnx_runtime,
    small_network,
)

f32 = np.float32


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


def test_weights_may_be_shared_constant_nodes_and_subgraphs_in_any_order():
    net = Net(x=(1, 4, 8, 8))
    stored = net.add("Constant", value=numpy_helper.from_array(net.random(3, 3, 4, 4)))
    filters = net.add("Mul", net.add("Transpose", stored, perm=[3, 2, 0, 1]), f32(2))
    y = net.add("Conv", net.add("Conv", "x", filters), filters)
    batch = net.add("Slice", net.add("Shape", y), np.array([0]), np.array([1]))
    output = net.add("Reshape", y, net.add("Concat", batch, np.array([-1]), axis=0))
    net.nodes.reverse()

    assert checked(net, output, strategy="paper") == ([("conv3",), ("conv4",)], ())


def test_unnamed_duplicate_and_non_ascii_nodes_get_names_of_their_own():
    net, y = Net(x=(1, 2, 12, 12)), "x"
    for _ in range(4):
        y = net.conv(y, 2, 2)
    feed = net.feed()
    expected = onnx_runtime(net.model(), feed)
    for node, name in zip(net.nodes, ("", "卷积", "卷积", "Conv_0"), strict=True):
        node.name = name

    layers = check(net.model(), feed, reference=expected, strategy="paper").layers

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

    assert (measured.total.macs, measured.host_nodes) == (2 * 16, ())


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
