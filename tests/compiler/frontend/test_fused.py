import pytest

from compiler.frontend.normalise import normalise
from tests.support.models import Net, distance, onnx_runtime

# An operator, the shape of its input, those of its constants, and its attributes.
FORMS = [
    (
        "FusedConv",
        (1, 2, 5, 5),
        [(3, 2, 3, 3)],
        {"activation": "Clip", "activation_params": [0.0, 1]},
    ),
    ("FusedConv", (1, 2, 3, 3), [(3, 2, 1, 1), (3,), (1, 3, 3, 3)], {"activation": "Relu"}),
    (
        "FusedConv",
        (1, 2, 5, 5),
        [(3, 2, 3, 3)],
        {"activation": "HardSigmoid", "activation_params": [0.3, 0.4], "strides": [2, 2]},
    ),
    (
        "FusedGemm",
        (2, 4),
        [(3, 4), (3,)],
        {"activation": "LeakyRelu", "activation_alpha": 0.3, "transB": 1},
    ),
    ("FusedMatMul", (2, 4, 3), [(5, 4)], {"transA": 1, "transB": 1, "alpha": 0.5}),
    ("FusedMatMul", (4, 2, 3, 5), [(2, 3, 4, 6)], {"transBatchA": 1, "transA": 1}),
    ("Gelu", (2, 9), [], {}),
    ("BiasGelu", (2, 9), [(9,)], {}),
    ("FastGelu", (2, 9), [(9,)], {}),
    ("QuickGelu", (2, 9), [], {"alpha": 1.2}),
    ("SkipLayerNormalization", (1, 3, 8), [(1, 3, 8), (8,)], {}),
    ("SkipLayerNormalization", (1, 3, 8), [(1, 3, 8), (8,), (8,), (8,)], {"epsilon": 0.1}),
]


def assert_plain_and_equal(net, *outputs):
    model, feed = net.model(*outputs), net.feed()
    model.opset_import.add(domain="com.microsoft", version=1)

    graph = normalise(model, None, {})

    assert {node.domain for node in graph.nodes} == {""}
    assert net.nodes[0].name in {node.name for node in graph.nodes}
    for name, expected in onnx_runtime(model, feed).items():
        assert graph.shapes[name] == expected.shape
        assert distance(next(graph.run([feed], [name]))[name], expected) < 1e-5


@pytest.mark.parametrize("opset", [10, 21])
@pytest.mark.parametrize(("op", "shape", "constants", "attributes"), FORMS)
def test_a_fused_node_becomes_plain_ones(op, shape, constants, attributes, opset):
    net = Net(x=shape, opset=opset)
    operands = [net.random(*dims) for dims in constants]
    net.add(op, "x", *operands, domain="com.microsoft", **attributes)

    assert_plain_and_equal(net)


def test_a_skip_layer_norm_also_gives_its_sum():
    net = Net(x=(1, 3, 8), skip=(1, 3, 8))
    y = net.add("SkipLayerNormalization", "x", "skip", net.random(8), domain="com.microsoft")
    net.nodes[0].output.extend(["", "", "sum"])

    assert_plain_and_equal(net, y, "sum")
