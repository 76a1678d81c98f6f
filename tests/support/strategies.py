"""Random targets, layers and graphs for the property tests."""

import numpy as np
from hypothesis import strategies as st

from tests.support.models import Net

SIZES = st.sampled_from([1, 2, 3, 5, 7, 8, 11, 13, 16, 17, 23])


@st.composite
def machines(draw, srams=(700, 1500, 4096, 65536)):
    """Keyword arguments for `check`."""
    strategy, peers = draw(st.sampled_from([("paper", False), ("best", False), ("best", True)]))
    choices = {
        "core.p_ox": (4, 8, 16),
        "core.p_of": (2, 4, 8),
        "core.sram_words": srams,
        "core.psum_bits": (16, 32),
        "core.clock_mhz": (500, 400),
        "core.vector_cycles": (1, 2),
        "noc.packet_flits": (40, 3, 9),
        "noc.buffer_flits": (16, 2),
    }
    overrides = {name: draw(st.sampled_from(values)) for name, values in choices.items()}
    return {
        "target": draw(st.sampled_from(["mesh3x3", "mesh3x1", "mesh2x2", "mesh3x2", "mesh4x4"])),
        "strategy": strategy,
        "objective": draw(st.sampled_from(["min-comp", "min-dram"])),
        "overrides": overrides | {"noc.peer_access": peers},
    }


def _pairs(draw, low, high):
    return [draw(st.integers(low, high)) for _ in range(2)]


def draw_conv(draw, net, x, shape):
    """Returns the output and its shape, as do the other `draw_` functions."""
    batch, channels, *image = shape
    group = draw(st.sampled_from([1, *(n for n in range(1, channels + 1) if channels % n == 0)]))
    outputs = group * (draw(SIZES) if group < 3 else draw(st.integers(1, 2)))
    kernel, strides, dilations = _pairs(draw, 1, 4), _pairs(draw, 1, 3), _pairs(draw, 1, 2)
    before, after = _pairs(draw, 0, 2), _pairs(draw, 0, 2)
    if draw(st.integers(0, 3)) == 0:
        kernel, strides, before, after = [1, 1], [1, 1], [0, 0], [0, 0]
    spans = (np.array(kernel) - 1) * dilations + 1
    after = np.maximum(after, spans - image - before).tolist()
    result = ((np.array(image) + before + after - spans) // strides + 1).tolist()
    window = {"strides": strides, "dilations": dilations, "pads": before + after}
    return net.conv(x, channels, outputs, kernel, group, **window), (batch, outputs, *result)


def draw_transposed_conv(draw, net, x, shape):
    batch, channels, *image = shape
    group = draw(st.sampled_from([1, channels]))
    kernel, strides, outputs = _pairs(draw, 2, 3), _pairs(draw, 1, 2), draw(st.integers(1, 3))
    before, extra = _pairs(draw, 0, 1), [draw(st.integers(0, stride - 1)) for stride in strides]
    window = {"strides": strides, "pads": [*before, 0, 0], "output_padding": extra}
    y = net.add("ConvTranspose", x, net.random(channels, outputs, *kernel), group=group, **window)
    result = (np.array(image) - 1) * strides + kernel - before + extra
    return y, (batch, outputs * group, *result.tolist())


def draw_pool(draw, net, x, shape):
    op, image = draw(st.sampled_from(["MaxPool", "AveragePool"])), shape[2:]
    kernel = np.minimum(_pairs(draw, 1, 3), image).tolist()
    strides, pads = kernel, [0, 0]
    if draw(st.booleans()):
        strides, pads = _pairs(draw, 1, 2), [draw(st.integers(0, size // 2)) for size in kernel]
    counting = {"count_include_pad": draw(st.integers(0, 1))} if op == "AveragePool" else {}
    y = net.add(op, x, kernel_shape=kernel, strides=strides, pads=pads * 2, **counting)
    return y, (
        *shape[:2],
        *((np.array(image) + 2 * np.array(pads) - kernel) // strides + 1).tolist(),
    )


def draw_activation(draw, net, x, shape):
    per_channel = net.random(shape[1], 1, 1)
    options = [
        lambda: net.add("Relu", x),
        lambda: net.add("Clip", x, np.float32(-0.5), np.float32(2)),
        lambda: net.batch_norm(x, shape[1]),
        lambda: net.add("Mul", 1 + per_channel / 4, x),
        lambda: net.add("Sub", per_channel, x),
        lambda: net.add("Tanh", x),
    ]
    return options[draw(st.integers(0, len(options) - 1))](), shape


def draw_residual(draw, net, x, shape):
    channels, depthwise = shape[1], draw(st.booleans())
    y = net.add("Relu", net.conv(x, channels, channels, (1, 1)))
    y = net.conv(y, channels, channels, group=channels if depthwise else 1, pads=[1] * 4)
    terms = draw(st.sampled_from([(x, y), (y, x), (x, y, x), (y, y)]))
    return net.add("Add" if len(terms) == 2 else "Sum", *terms), shape


def draw_concat(draw, net, x, shape):
    extra = draw(st.integers(1, 5))
    y = net.conv(x, shape[1], extra, (1, 1))
    parts = draw(st.sampled_from([(x, y), (y, x), (y, x, y)]))
    channels = shape[1] + extra * (len(parts) - 1)
    return net.add("Concat", *parts, axis=1), (shape[0], channels, *shape[2:])


@st.composite
def convolutions(draw):
    shape = (
        draw(st.integers(1, 2)),
        draw(st.sampled_from([1, 3, 6, 13, 29])),
        draw(SIZES),
        draw(SIZES),
    )
    net = Net(x=shape, seed=draw(st.integers(0, 99)))
    draw_conv(draw, net, "x", shape)
    return net


@st.composite
def graphs(draw):
    shape = (
        draw(st.integers(1, 2)),
        draw(st.integers(1, 9)),
        draw(st.integers(4, 16)),
        draw(st.integers(4, 20)),
    )
    net = Net(x=shape, seed=draw(st.integers(0, 99)))
    x, shape = draw_conv(draw, net, "x", shape)
    blocks = [
        draw_pool,
        draw_activation,
        draw_residual,
        draw_concat,
        draw_conv,
        draw_transposed_conv,
    ]
    for block in draw(st.lists(st.sampled_from(blocks), min_size=1, max_size=4)):
        x, shape = block(draw, net, x, shape)
    head = draw(st.sampled_from(["none", "Gemm", "MatMul", "GlobalAveragePool"]))
    if head == "GlobalAveragePool":
        net.add(head, x)
    elif head != "none":
        matrix = net.random(5, int(np.prod(shape[1:]))).T
        net.add("Add", net.add(head, net.add("Flatten", x), matrix), net.random(5))
    return net
