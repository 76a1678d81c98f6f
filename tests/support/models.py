"""Small ONNX models, and running them both ways."""

import tempfile
from dataclasses import astuple
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import cnnc
from compiler.frontend.normalise import normalise
from compiler.ir.layers import Host
from compiler.ir.work import Work
from compiler.network_passes.lower import lower

ROOT = Path(__file__).parents[2]
MODELS = ROOT / "models"
LIGHT_MODELS = Path(onnx.__file__).parent / "backend/test/data/light"

# The public fault cases that have an expected result.
FAULTS = [
    "batchnorm-five-outputs",
    "boxes-and-scores",
    "convtranspose-small-output",
    "external-int4",
    "float8-weights",
    "fusedconv-opset10",
    "gru-omitted-output",
    "int4-zero-point",
    "opset6-add-axis",
    "opset6-prelu",
    "same-dilated",
    "sparse-constant",
]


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

    def shape(self, name):
        """As ONNX infers it."""
        if name in self.inputs:
            return tuple(self.inputs[name])
        graph = onnx.shape_inference.infer_shapes(self.model(name), strict_mode=True).graph
        return tuple(dim.dim_value for dim in graph.output[0].type.tensor_type.shape.dim)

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


def small_network(**options):
    net = Net(x=(1, 3, 9, 9), **options)
    y = net.add("Relu", net.batch_norm(net.conv("x", 3, 6), 6))
    y = net.add("Flatten", net.add("MaxPool", y, kernel_shape=[2, 2]))
    net.add("Softmax", net.add("Gemm", y, net.random(5, 216), net.random(5), transB=1))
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
    assert verified.failures == (), verified.failures
    for predicted, measured in zip(
        verified.predicted.layers, verified.measured.layers, strict=True
    ):
        assert (predicted.macs, predicted.dram_words) == (measured.macs, measured.dram_words)
        assert sum(astuple(measured.dram_words_by)) == measured.dram_words
        assert predicted.dram_words_by == measured.dram_words_by
        for part in ("mac", "sram", "dram"):
            assert getattr(predicted.energy, part) == pytest.approx(getattr(measured.energy, part))
    assert verified.measured.total.floor_cycles <= verified.measured.total.cycles
    for name, expected in (reference or onnx_runtime(model, feed)).items():
        assert distance(outputs[name], expected) < tolerance
    return verified


def checked(net, *outputs, **options):
    """After a `check`, the nodes of each step on the mesh, and those on the host."""
    measured = check(net.model(*outputs), net.feed(), **options).measured
    return [layer.nodes for layer in measured.layers], measured.host_nodes


def lowered(net, *outputs):
    """The network of layers, before any is fused or mapped."""
    return lower(normalise(net.model(*outputs), None, {}), conv_only=False)


def conv_work(shape, outputs, **attributes):
    """The work of a step that is one convolution."""
    network = lowered(one_conv(shape, outputs, **attributes))
    return Work.of(network.layers, network)


def between_layers(build, shape=(2, 8, 6, 10), opset=19):
    """A network in which `build(net, x)` has a convolution before it, and one after it."""
    net = Net(x=shape, opset=opset)
    y = build(net, net.conv("x", shape[1], shape[1], pads=[1] * 4))
    net.conv(y, onnx_runtime(net.model(y), net.feed())[y].shape[1], 4, (1, 1))
    return net


def errors(net, x, *outputs):
    """How far `run` is from ONNX Runtime at each element of the first output, and that output."""
    model = net.model(*outputs)
    with tempfile.TemporaryDirectory() as folder:
        bundle = cnnc.compile(model, "mesh2x2", folder, calibration={"x": x})
        actual, *_ = cnnc.run(bundle, {"x": x}).values()
        assert bundle.predicted.host_nodes == ()
    expected, *_ = onnx_runtime(model, {"x": x}).values()
    return np.abs(actual - expected.astype(np.float64)), expected


def kinds(net, *outputs):
    """The operator of each layer, and the type of each node on the host, in their order."""
    return [
        kind
        for step in lowered(net, *outputs).steps
        for kind in (
            [node.op for node in step.nodes] if isinstance(step, Host) else [step.operator.name]
        )
    ]
