"""Builds the example models in this folder.

The four large networks have their real shapes, with the weights as graph inputs and so without
data. `tinynet` has seeded random weights.
"""

from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper


class Net:
    """Appends nodes, and keeps the channel count of each tensor."""

    def __init__(self, side: int, rng: np.random.Generator | None = None) -> None:
        self.rng = rng
        self.nodes: list[onnx.NodeProto] = []
        self.inputs = [
            helper.make_tensor_value_info("input", TensorProto.FLOAT, (1, 3, side, side))
        ]
        self.initializers: list[TensorProto] = []
        self.channels = {"input": 3}

    def node(self, op: str, name: str, *inputs: str, **attributes: object) -> str:
        self.nodes.append(helper.make_node(op, inputs, [name], name, **attributes))
        self.channels[name] = self.channels[inputs[0]]
        return name

    def weights(self, name: str, *shape: int) -> str:
        if self.rng is None:
            self.inputs.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
        else:
            spread = (2 / np.prod(shape[1:])) ** 0.5 if len(shape) > 1 else 0.1
            values = self.rng.normal(0, spread, shape).astype(np.float32)
            self.initializers.append(numpy_helper.from_array(values, name))
        return name

    def conv(
        self, name: str, x: str, channels: int, kernel: int, stride: int = 1, **options: int
    ) -> str:
        groups, pad = options.get("groups", 1), options.get("pad", kernel // 2)
        filters = self.weights(
            f"{name}.weight", channels, self.channels[x] // groups, kernel, kernel
        )
        window = {"kernel_shape": [kernel] * 2, "strides": [stride] * 2, "pads": [pad] * 4}
        self.node(
            "Conv", name, x, filters, self.weights(f"{name}.bias", channels), group=groups, **window
        )
        self.channels[name] = channels
        return name

    def relu(self, x: str) -> str:
        return self.node("Relu", f"{x}.relu", x)

    def relu6(self, x: str) -> str:
        if not self.initializers:
            for name, bound in (("zero", 0), ("six", 6)):
                self.initializers.append(numpy_helper.from_array(np.array(bound, np.float32), name))
        return self.node("Clip", f"{x}.relu6", x, "zero", "six")

    def pool(self, name: str, x: str, kernel: int, pad: int = 0) -> str:
        return self.node(
            "MaxPool", name, x, kernel_shape=[kernel] * 2, strides=[2, 2], pads=[pad] * 4
        )

    def dense(self, name: str, x: str, inputs: int, outputs: int) -> str:
        weights = self.weights(f"{name}.weight", outputs, inputs)
        return self.node("Gemm", name, x, weights, self.weights(f"{name}.bias", outputs), transB=1)

    def pooled_head(self, x: str, classes: int) -> str:
        flat = self.node("Flatten", "flatten", self.node("GlobalAveragePool", "avgpool", x))
        return self.dense("fc", flat, self.channels[x], classes)

    def dense_head(self, x: str, features: int) -> str:
        x = self.relu(self.dense("fc6", self.node("Flatten", "flatten", x), features, 4096))
        return self.dense("fc8", self.relu(self.dense("fc7", x, 4096, 4096)), 4096, 1000)

    def model(self, name: str, classes: int = 1000) -> onnx.ModelProto:
        self.nodes[-1].output[0] = "output"
        output = helper.make_tensor_value_info("output", TensorProto.FLOAT, (1, classes))
        graph = helper.make_graph(self.nodes, name, self.inputs, [output], self.initializers)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=7)


def alexnet() -> onnx.ModelProto:
    """Krizhevsky et al., with the two groups of the original."""
    net = Net(227)
    x = net.relu(net.conv("conv1", "input", 96, 11, 4, pad=0))
    x = net.pool("pool1", net.node("LRN", "norm1", x, size=5), 3)
    x = net.relu(net.conv("conv2", x, 256, 5, groups=2))
    x = net.pool("pool2", net.node("LRN", "norm2", x, size=5), 3)
    x = net.relu(net.conv("conv3", x, 384, 3))
    x = net.relu(net.conv("conv4", x, 384, 3, groups=2))
    x = net.relu(net.conv("conv5", x, 256, 3, groups=2))
    net.dense_head(net.pool("pool5", x, 3), 256 * 6 * 6)
    return net.model("alexnet")


def vgg16() -> onnx.ModelProto:
    """Simonyan and Zisserman, configuration D."""
    net, x = Net(224), "input"
    for block, (channels, depth) in enumerate([(64, 2), (128, 2), (256, 3), (512, 3), (512, 3)], 1):
        for layer in range(1, depth + 1):
            x = net.relu(net.conv(f"conv{block}_{layer}", x, channels, 3))
        x = net.pool(f"pool{block}", x, 2)
    net.dense_head(x, 512 * 7 * 7)
    return net.model("vgg16")


def resnet50() -> onnx.ModelProto:
    """He et al., with the stride on the 3x3 convolution and batch norm folded, as exported."""
    net = Net(224)
    x = net.pool("pool1", net.relu(net.conv("conv1", "input", 64, 7, 2)), 3, pad=1)
    for stage, (width, depth) in enumerate([(64, 3), (128, 4), (256, 6), (512, 3)], 2):
        for block in "abcdef"[:depth]:
            name, stride = f"res{stage}{block}", 2 if block == "a" and stage > 2 else 1
            skip = net.conv(f"{name}_skip", x, 4 * width, 1, stride) if block == "a" else x
            x = net.relu(net.conv(f"{name}_1", x, width, 1))
            x = net.relu(net.conv(f"{name}_2", x, width, 3, stride))
            x = net.relu(net.node("Add", name, net.conv(f"{name}_3", x, 4 * width, 1), skip))
    net.pooled_head(x, 1000)
    return net.model("resnet50")


def mobilenetv2() -> onnx.ModelProto:
    """Sandler et al., at width 1.0 and with batch norm folded."""
    net = Net(224)
    x = net.relu6(net.conv("conv1", "input", 32, 3, 2))
    stages = [(16, 1, 1), (24, 2, 2), (32, 3, 2), (64, 4, 2), (96, 3, 1), (160, 3, 2), (320, 1, 1)]
    blocks = [(width, 1 if i else stride) for width, depth, stride in stages for i in range(depth)]
    for number, (width, stride) in enumerate(blocks, 1):
        name = f"b{number}"
        y = net.relu6(net.conv(f"{name}_expand", x, 6 * net.channels[x], 1)) if number > 1 else x
        y = net.relu6(net.conv(f"{name}_dw", y, net.channels[y], 3, stride, groups=net.channels[y]))
        y = net.conv(f"{name}_project", y, width, 1)
        x = net.node("Add", name, y, x) if stride == 1 and net.channels[x] == width else y
    net.pooled_head(net.relu6(net.conv("conv2", x, 1280, 1)), 1000)
    return net.model("mobilenetv2")


def tinynet() -> onnx.ModelProto:
    """A little of everything: pooling, a residual block, a depthwise layer and a host step."""
    net = Net(64, np.random.default_rng(0))
    x = net.pool("pool1", net.relu(net.conv("conv1", "input", 32, 3)), 2)
    y = net.conv("conv3", net.relu(net.conv("conv2", x, 32, 3)), 32, 3)
    x = net.relu(net.node("Add", "residual", y, x))
    x = net.relu(net.conv("depthwise", x, 32, 3, 2, groups=32))
    x = net.relu(net.conv("pointwise", x, 64, 1))
    net.node("Softmax", "softmax", net.pooled_head(x, 10))
    return net.model("tinynet", classes=10)


if __name__ == "__main__":
    for build in (alexnet, vgg16, resnet50, mobilenetv2, tinynet):
        model = build()
        onnx.checker.check_model(model, full_check=True)
        onnx.save(model, Path(__file__).with_name(f"{build.__name__}.onnx"))
