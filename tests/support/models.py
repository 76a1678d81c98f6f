"""Small ONNX models, and running them both ways."""

import tempfile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import cnnc

ROOT = Path(__file__).parents[2]
MODELS = ROOT / "models"
LIGHT_MODELS = Path(onnx.__file__).parent / "backend/test/data/light"


def public_case(name):
    """A folder of public test data beside the checkout. The test is skipped without it."""
    folder = ROOT.parent / "shared" / "cases" / name
    if not folder.is_dir():
        pytest.skip("the public test models are not here")
    return folder


class Net:
    """Builds a graph node by node. Arrays among a node's inputs become initialisers."""

    def __init__(self, opset=19, seed=0, dtype=np.float32, **inputs):
        self.opset, self.rng, self.dtype = opset, np.random.default_rng(seed), np.dtype(dtype)
        self.inputs, self.nodes, self.initializers = inputs, [], []

    def random(self, *shape):
        return (self.rng.standard_normal(shape) / np.prod(shape[1:]) ** 0.5).astype(self.dtype)

    def constant(self, array):
        self.initializers.append(numpy_helper.from_array(array, f"w{len(self.initializers)}"))
        return self.initializers[-1].name

    def add(self, op, *inputs, name=None, **attributes):
        names = [x if isinstance(x, str) else self.constant(np.asarray(x)) for x in inputs]
        output = f"{op.lower()}{len(self.nodes)}"
        self.nodes.append(
            helper.make_node(op, names, [output], output if name is None else name, **attributes)
        )
        return output

    def conv(self, x, inputs, outputs, kernel=(3, 3), group=1, **attributes):
        filters = self.random(outputs, inputs // group, *kernel)
        return self.add("Conv", x, filters, self.random(outputs) / 4, group=group, **attributes)

    def batch_norm(self, x, channels):
        gain, variance = (self.rng.uniform(0.5, 2, channels).astype(self.dtype) for _ in range(2))
        return self.add(
            "BatchNormalization", x, gain, self.random(channels), self.random(channels), variance
        )

    def model(self, *outputs):
        element = helper.np_dtype_to_tensor_dtype(self.dtype)
        graph = helper.make_graph(
            self.nodes,
            "test",
            [
                helper.make_tensor_value_info(name, element, shape)
                for name, shape in self.inputs.items()
            ],
            [
                helper.make_empty_tensor_value_info(name)
                for name in outputs or self.nodes[-1].output
            ],
            self.initializers,
        )
        return helper.make_model(
            graph, opset_imports=[helper.make_opsetid("", self.opset)], ir_version=9
        )

    def feed(self):
        return {
            name: self.rng.standard_normal(shape).astype(self.dtype)
            for name, shape in self.inputs.items()
        }


def one_conv(shape=(1, 4, 8, 8), outputs=8, **attributes):
    net = Net(x=shape)
    net.conv("x", shape[1], outputs, **{"name": "conv", **attributes})
    return net


def onnx_runtime(model, feed):
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return dict(
        zip((port.name for port in session.get_outputs()), session.run(None, feed), strict=True)
    )


def distance(actual, expected):
    """Relative L2."""
    assert actual.shape == expected.shape
    expected = expected.astype(np.float64)
    return np.linalg.norm(actual - expected) / (np.linalg.norm(expected) or 1)


def check(model, feed, target="mesh3x2", *, reference=None, tolerance=0.01, **options):
    """Compile, verify, and compare `run` with ONNX Runtime. Returns what `verify` found."""
    with tempfile.TemporaryDirectory() as folder:
        bundle = cnnc.compile(model, target, folder, calibration=feed, **options)
        verified, outputs = cnnc.verify(bundle), cnnc.run(bundle, feed)
    assert verified.failures == ()
    for predicted, measured in zip(
        verified.predicted.layers, verified.measured.layers, strict=True
    ):
        assert (predicted.macs, predicted.dram_words) == (measured.macs, measured.dram_words)
        for part in ("mac", "sram", "dram"):
            assert getattr(predicted.energy, part) == pytest.approx(getattr(measured.energy, part))
    for name, expected in (reference or onnx_runtime(model, feed)).items():
        assert distance(outputs[name], expected) < tolerance
    return verified
