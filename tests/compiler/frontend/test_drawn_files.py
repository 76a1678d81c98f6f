"""Drawn element types, opsets and optional operands: `cnnc.run` gives what the file gives."""

import tempfile

import numpy as np
import onnx
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper

import cnnc
from cnnc.verification.source import run_source
from tests.support.models import Net, distance

f32 = np.float32
# The first opset in which each type can be dequantised, or else cast.
DEQUANTISED = {"INT8": 10, "UINT8": 10, "INT16": 21, "INT4": 21, "UINT4": 21, "FLOAT4E2M1": 23}
DEQUANTISED |= dict.fromkeys(("FLOAT8E4M3FN", "FLOAT8E4M3FNUZ", "FLOAT8E5M2", "FLOAT8E5M2FNUZ"), 19)
CAST = {"FLOAT16": 6, "DOUBLE": 6, "INT32": 6, "BFLOAT16": 13, "FLOAT8E4M3FN": 19, "INT4": 21}
OPSETS = [6, 7, 9, 10, 11, 13, 15, 19, 21, 23, onnx.defs.onnx_opset_version()]


def stored(draw, net, levels, types):
    """Small integers in one of the `types`, perhaps behind a transpose."""
    name = draw(st.sampled_from([name for name, first in types.items() if first <= net.opset]))
    array = levels.astype(helper.tensor_dtype_to_np_dtype(getattr(TensorProto, name)))
    if net.opset >= 23 and draw(st.booleans()):
        return net.add("Transpose", array.T), array.dtype
    return net.constant(array), array.dtype


def weights(draw, net, *shape):
    levels = net.rng.integers(0, 5, shape)
    levels[:, 0, 0, 0] = 4  # so that no channel is empty
    forms = ["cast"] + ["dequantise"] * 2 * (net.opset >= 10) + ["sparse"] * (net.opset >= 11)
    form = draw(st.sampled_from(forms))
    if form == "cast":
        return net.add("Cast", stored(draw, net, levels, CAST)[0], to=TensorProto.FLOAT)
    if form == "sparse":
        where = np.flatnonzero(levels)
        parts = (numpy_helper.from_array(x, "s") for x in (f32(levels.flat[where]), where))
        return net.add("Constant", sparse_value=helper.make_sparse_tensor(*parts, shape))
    tensor, dtype = stored(draw, net, levels, DEQUANTISED)
    grids = [((), {})] + [(shape[:1], {"axis": 0})] * (net.opset >= 13)
    grids += [((shape[0], 2, *shape[2:]), {"axis": 1, "block_size": 2})] * (net.opset >= 21)
    size, attributes = draw(st.sampled_from(grids))
    zero = np.full(size, 0 if "float" in dtype.name else 2).astype(dtype)
    optional = draw(st.sampled_from([(), ("",), (zero,)]))
    return net.add(
        "DequantizeLinear", tensor, f32(net.rng.uniform(0.5, 1, size)), *optional, **attributes
    )


def per_channel(draw, net, y):
    op, values = draw(st.sampled_from(["Add", "Mul", "PRelu"])), f32(net.rng.uniform(0.5, 2, 4))
    if net.opset > 6:
        return net.add(op, y, values.reshape(4, 1, 1))
    return net.add(op, y, values, **({} if op == "PRelu" else {"broadcast": 1, "axis": 1}))


def clip(draw, net, y):
    low, high = draw(st.sampled_from([None, -3.0])), draw(st.sampled_from([None, 9.0]))
    if net.opset < 11:
        return net.add("Clip", y, min=low, max=high)
    return net.add("Clip", y, *("" if bound is None else f32(bound) for bound in (low, high)))


def with_spare_output(draw, net, y):
    if draw(st.booleans()):
        y = net.add("Dropout", y, *(("", np.False_) if net.opset >= 12 else ()))
    else:
        y = net.add("MaxPool", y, kernel_shape=[2, 2])
    if net.opset >= 8:
        net.nodes[-1].output.extend(draw(st.sampled_from([(), ("",), (f"{y}_spare",)])))
    return y


@st.composite
def files(draw):
    net = Net(x=(1, 3, 6, 6), opset=draw(st.sampled_from(OPSETS)), seed=draw(st.integers(0, 99)))
    bias = draw(st.sampled_from([(), ("",), (net.random(4),)]))
    window = draw(st.sampled_from([{}, {"auto_pad": "SAME_LOWER", "dilations": [2, 1]}]))
    y = net.add("Conv", "x", weights(draw, net, 4, 3, 2, 3), *bias, **window)
    for step in draw(st.permutations([per_channel, clip, with_spare_output])):
        y = step(draw, net, y)
    return net.model(y), net.feed(), y


@settings(max_examples=40)
@given(files())
def test_every_channel_is_within_a_hundredth_of_the_original_files(drawn):
    model, feed, output = drawn
    source = run_source(model, feed, [output])

    with tempfile.TemporaryDirectory() as folder:
        actual = cnnc.run(cnnc.compile(model, "mesh2x2", folder, calibration=feed), feed)[output]

    assert source.problem == ""
    for channel in range(4):
        assert distance(actual[:, channel], source.values[output][:, channel]) < 0.01
