"""Matrix products, softmax and norms."""

import numpy as np

from tests.support.blocks.views import reshape_to
from tests.support.blocks.windows import pointwise

f32 = np.float32


def _small(net, x):
    """An image of at most 6 by 7 pixels."""
    return net.add("Slice", x, np.array([0, 0]), np.array([6, 7]), np.array([2, 3]))


def softmax(rng, net, x):
    return net.add("Softmax", x, axis=rng.choice([1, 2, -1]))


def spelt_norm(net, x, axes, square="Pow", ending="Div"):
    centred = net.add("Sub", x, net.add("ReduceMean", x, np.array(axes)))
    squares = net.add(square, centred, f32(2) if square == "Pow" else centred)
    variance = net.add("Add", net.add("ReduceMean", squares, np.array(axes)), f32(1e-5))
    deviation = net.add("Sqrt", variance)
    if ending == "Div":
        return net.add("Div", centred, deviation)
    return net.add("Mul", net.add("Reciprocal", deviation), centred)


def layer_norm(rng, net, x):
    """Over at least five values that differ, since the norm of fewer is ill-conditioned."""
    channels, form = rng.randint(5, 19), rng.choice(["last", "all", "spelt", "spelt last"])
    y = pointwise(net, _small(net, x), channels)
    gain, bias = 1 + net.random(channels) / 4, net.random(channels)
    spelling = rng.choice(["Pow", "Mul"]), rng.choice(["Div", "Mul"])
    if form == "spelt":
        return net.add("Mul", spelt_norm(net, y, [1], *spelling), gain.reshape(-1, 1, 1))
    y = net.add("Transpose", y, perm=[0, 2, 3, 1])
    if form == "spelt last":
        y = net.add("Add", net.add("Mul", spelt_norm(net, y, [-1], *spelling), gain), bias)
    elif form == "all":
        y = net.add("LayerNormalization", y, 1 + net.random(*net.shape(y)[1:]), axis=1)
    else:
        y = net.add("LayerNormalization", y, gain, bias)
    return net.add("Transpose", y, perm=[0, 3, 1, 2])


def rms_norm(rng, net, x):
    y, form = pointwise(net, x, rng.randint(5, 19)), rng.choice(["RMS", "ReduceL2", "Lp"])
    if form == "Lp":
        return net.add("LpNormalization", y, axis=1)
    if form == "RMS":
        mean = net.add("ReduceMean", net.add("Pow", y, f32(2)), np.array([1]))
        return net.add("Mul", y, net.add("Pow", net.add("Add", mean, f32(1e-6)), f32(-0.5)))
    length = net.add("Clip", net.add("ReduceL2", y, np.array([1])), f32(1e-12))
    return net.add("Div", y, net.add("Expand", length, np.array(net.shape(y))))


def einsum(rng, net, x):
    x = _small(net, x)
    if rng.random() < 0.5:
        equation = rng.choice(["bcij,bckj->bcik", "bcij,bdij->bcdi", "bcij,bcik->bkcj"])
        return net.add("Einsum", x, net.add("Tanh", x), equation=equation)
    weights = net.random(rng.randint(1, 7), net.shape(x)[1])
    return net.add("Einsum", weights, x, equation=rng.choice(["oc,bchw->bohw", "oc,bchw->bwho"]))


def linear(rng, net, x):
    """Along the last axis, with the matrix on either side."""
    *_, height, width = net.shape(x)
    stack = rng.choice([(), (), (net.shape(x)[1],)])
    if rng.random() < 0.3:
        return net.add("MatMul", net.random(*stack, rng.randint(1, 9), height), x)
    y = net.add("MatMul", x, net.random(*stack, rng.randint(1, 9), width).swapaxes(-1, -2))
    return net.add("Add", y, net.random(net.shape(y)[-1]))


def gemm(rng, net, x):
    batch, channels, *_ = net.shape(x)
    a = reshape_to(net, _small(net, x), batch * channels, -1)
    swaps, outputs = {"transA": rng.randint(0, 1), "transB": rng.randint(0, 1)}, rng.randint(1, 9)
    rows, inner = net.shape(a)[:: -1 if swaps["transA"] else 1]
    b = net.random(outputs, inner) if swaps["transB"] else net.random(outputs, inner).T
    if rng.random() < 0.4:
        b, outputs, swaps["transB"] = net.add("Tanh", a), rows, 1 - swaps["transA"]
    third = rng.choice([[], [net.random(outputs)], [net.random(rows, outputs)]])
    y = net.add("Gemm", a, b, *third, alpha=rng.choice([1.0, 0.3]), beta=2.0, **swaps)
    return reshape_to(net, y, 1, 1, rows, outputs)


def attention(rng, net, x):
    x, heads, depth = _small(net, x), rng.randint(1, 3), rng.randint(1, 6)
    batch, channels, height, width = net.shape(x)
    tokens = net.add("Transpose", reshape_to(net, x, batch, channels, -1), perm=[0, 2, 1])
    y = net.add("MatMul", tokens, net.random(3 * heads * depth, channels).T)
    y = net.add("Transpose", reshape_to(net, y, batch, -1, 3, heads, depth), perm=[2, 0, 3, 1, 4])
    query, key, value = (net.add("Gather", y, np.array(at), axis=0) for at in range(3))
    query = net.add("Mul", query, f32(depth**-0.5))
    scores = net.add("MatMul", query, net.add("Transpose", key, perm=[0, 1, 3, 2]))
    if rng.random() < 0.4:
        future = np.triu(np.full((height * width,) * 2, rng.choice([-1e9, -np.inf, -100]), f32), 1)
        scores = net.add("Add", scores, future)
    y = net.add("MatMul", net.add("Softmax", scores, axis=-1), value)
    return reshape_to(net, net.add("Transpose", y, perm=[0, 1, 3, 2]), batch, -1, height, width)


BLOCKS = (softmax, layer_norm, rms_norm, einsum, linear, gemm, attention)
