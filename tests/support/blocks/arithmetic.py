"""Activations, and arithmetic on two tensors."""

import numpy as np

from tests.support.blocks.windows import pointwise

f32 = np.float32
CURVES = ("Sigmoid", "HardSigmoid", "HardSwish", "Tanh", "Elu", "Selu", "Softplus", "Mish", "Abs")


def _gelu_from_erf(net, x):
    gate = net.add("Add", net.add("Erf", net.add("Div", x, f32(2**0.5))), f32(1))
    return net.add("Mul", net.add("Mul", x, gate), f32(0.5))


def _gelu_from_tanh(net, x):
    cubic = net.add("Add", x, net.add("Mul", net.add("Pow", x, f32(3)), f32(0.044715)))
    gate = net.add("Add", f32(1), net.add("Tanh", net.add("Mul", f32(0.79788456), cubic)))
    return net.add("Mul", net.add("Mul", f32(0.5), x), gate)


def _hard_swish(net, x):
    gate = net.add("Clip", net.add("Add", x, f32(3)), f32(0), f32(6))
    return net.add("Div", net.add("Mul", x, gate), f32(6))


SPELLINGS = {
    "GELU from Erf": _gelu_from_erf,
    "GELU from Tanh": _gelu_from_tanh,
    "HardSwish from Clip": _hard_swish,
    "HardSwish from HardSigmoid": lambda net, x: net.add(
        "Mul", x, net.add("HardSigmoid", x, alpha=1 / 6)
    ),
    "SiLU": lambda net, x: net.add("Mul", net.add("Sigmoid", x), x),
    "QuickGELU": lambda net, x: net.add("Mul", x, net.add("Sigmoid", net.add("Mul", x, f32(1.7)))),
    "Mish": lambda net, x: net.add("Mul", x, net.add("Tanh", net.add("Softplus", x))),
    "LeakyRelu from Max": lambda net, x: net.add("Max", net.add("Mul", x, f32(0.1)), x),
    "squared Relu": lambda net, x: net.add("Pow", net.add("Relu", x), f32(2)),
}


def rescale(rng, net, x):
    channels = net.shape(x)[1]
    per_channel = net.random(channels, 1, 1)
    options = [
        lambda: net.add("Relu", x),
        lambda: net.add("Clip", x, f32(-0.5), f32(2)),
        lambda: net.batch_norm(x, channels),
        lambda: net.add("Mul", 1 + per_channel / 4, x),
        lambda: net.add("Sub", per_channel, x),
        lambda: net.add("Neg", x),
    ]
    return rng.choice(options)()


def curve(rng, net, x):
    return net.add(rng.choice(CURVES), x)


def spelt_curve(rng, net, x):
    return rng.choice(list(SPELLINGS.values()))(net, x)


def leaky(rng, net, x):
    if rng.random() < 0.3:
        return net.add("LeakyRelu", x, alpha=rng.choice([0.01, 0.2, -0.5]))
    _, channels, height, width = net.shape(x)
    shape = rng.choice([(channels, 1, 1), (channels, 1, 1), (1,), (width,), (height, width)])
    return net.add("PRelu", x, net.random(*shape))


def _some_axes(rng, shape):
    return [rng.choice([1, size]) for size in shape]


def with_constant(rng, net, x):
    shape = _some_axes(rng, net.shape(x))[rng.randint(0, 3) :]
    op = rng.choice(["Add", "Sub", "Mul", "Div", "Max", "Min"])
    constant = net.rng.uniform(0.5, 2, shape).astype(f32) - f32(op in ("Max", "Min"))
    return net.add(op, *((x, constant) if op == "Div" else rng.sample([x, constant], 2)))


def with_tensor(rng, net, x):
    """The second operand is reduced along some axes, and so broadcasts."""
    op, y = (
        rng.choice(["Add", "Sub", "Mul", "Div", "Max", "Min"]),
        pointwise(net, x, net.shape(x)[1]),
    )
    if axes := [axis for axis in range(4) if rng.random() < 0.35]:
        y = net.add("ReduceMean", y, np.array(axes))
    if op == "Div":
        return net.add(op, x, net.add("Add", net.add("Sigmoid", y), f32(0.5)))
    return net.add(op, *rng.sample([x, y], 2))


def squeeze_excite(rng, net, x):
    batch, channels, *_ = net.shape(x)
    y = net.add("GlobalAveragePool", x)
    if rng.random() < 0.5:
        y = pointwise(net, net.add("Relu", pointwise(net, y, 3)), channels)
    else:
        y = net.add("Gemm", net.add("Flatten", y), net.random(channels, channels), transB=1)
        y = net.add("Reshape", y, np.array([batch, channels, 1, 1]))
    return net.add("Mul", *rng.sample([x, net.add(rng.choice(CURVES[:2]), y)], 2))


BLOCKS = (rescale, curve, spelt_curve, leaky, with_constant, with_tensor, squeeze_excite)
