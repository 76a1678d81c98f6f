"""Convolutions, pools and resizing."""

import numpy as np

SIZES = (1, 2, 3, 5, 7, 8, 11, 13, 16, 17, 23)


def _pair(rng, low, high):
    return [rng.randint(low, high) for _ in range(2)]


def divisors(number):
    return [each for each in range(1, number + 1) if number % each == 0]


def pointwise(net, x, outputs):
    return net.conv(x, net.shape(x)[1], outputs, (1, 1))


def conv(rng, net, x):
    _, channels, *image = net.shape(x)
    group = rng.choice([1, *divisors(channels)])
    outputs = group * (rng.choice(SIZES) if group < 3 else rng.randint(1, 2))
    kernel, strides, dilations = _pair(rng, 1, 4), _pair(rng, 1, 3), _pair(rng, 1, 2)
    before, after = _pair(rng, 0, 2), _pair(rng, 0, 2)
    if rng.random() < 0.25:
        kernel, strides, before, after = [1, 1], [1, 1], [0, 0], [0, 0]
    spans = (np.array(kernel) - 1) * dilations + 1
    pads = before + np.maximum(after, spans - image - before).tolist()
    return net.conv(
        x, channels, outputs, kernel, group, strides=strides, dilations=dilations, pads=pads
    )


def same_conv(rng, net, x):
    """As networks mostly have them: square, padded, and dense or depthwise."""
    channels, side = net.shape(x)[1], rng.choice([1, 3, 3, 5])
    group, outputs = rng.choice([(1, rng.randint(2, 12)), (channels, channels)])
    window = {"pads": [side // 2] * 4, "strides": [rng.choice([1, 1, 2])] * 2}
    return net.conv(x, channels, outputs, (side, side), group, **window)


def conv_transpose(rng, net, x):
    channels = net.shape(x)[1]
    kernel, strides = _pair(rng, 2, 4), _pair(rng, 1, 3)
    group = rng.choice([1, *divisors(channels)])
    window = {
        "strides": strides,
        "dilations": rng.choice([[1, 1], _pair(rng, 1, 2)]),
        "pads": [*_pair(rng, 0, 1), 0, 0],
        "output_padding": [rng.randrange(stride) for stride in strides],
    }
    filters = net.random(channels, rng.randint(1, 3), *kernel)
    bias = rng.choice([[], [net.random(group * filters.shape[1])]])
    return net.add("ConvTranspose", x, filters, *bias, group=group, **window)


def pool(rng, net, x):
    op = rng.choice(["MaxPool", "AveragePool"])
    kernel = np.minimum(_pair(rng, 1, 3), net.shape(x)[2:]).tolist()
    strides, pads = kernel, [0, 0]
    if rng.random() < 0.6:
        strides, pads = _pair(rng, 1, 2), [rng.randint(0, size // 2) for size in kernel]
    counting = {"count_include_pad": rng.randint(0, 1)} if op == "AveragePool" else {}
    return net.add(op, x, kernel_shape=kernel, strides=strides, pads=pads * 2, **counting)


def reduction(rng, net, x):
    axes = rng.choice([[1], [2], [3], [-1, -2], [1, 2]])
    y = net.add(rng.choice(["ReduceMean", "ReduceMax", "ReduceSum"]), x, np.array(axes))
    return net.add("Add", x, y) if rng.random() < 0.5 else y


def inverted_residual(rng, net, x):
    channels, wide = net.shape(x)[1], rng.randint(2, 20)
    y = net.add("Relu", pointwise(net, x, wide))
    y = net.conv(y, wide, wide, group=rng.choice([1, wide, wide]), pads=[1] * 4)
    y = pointwise(net, net.add(rng.choice(["Relu", "HardSwish"]), y), channels)
    terms = rng.choice([(x, y), (y, x), (x, y, x), (y, y)])
    return net.add("Add" if len(terms) == 2 else "Sum", *terms)


def _resize(rng, net, x, modes, **attributes):
    batch, channels, *image = net.shape(x)
    attributes["coordinate_transformation_mode"] = rng.choice(modes)
    if rng.random() < 0.5:
        scales = [rng.choice([1, 2, 2, 3, 1.5, 0.5 if size > 1 else 4]) for size in image]
        return net.add("Resize", x, "", np.float32([1, 1, *scales]), **attributes)
    sizes = [rng.randint(1, 2 * size + 3) for size in image]
    return net.add("Resize", x, "", "", np.array([batch, channels, *sizes]), **attributes)


_MODES = ("half_pixel", "pytorch_half_pixel", "asymmetric", "align_corners")


def nearest(rng, net, x):
    rounding = rng.choice(["floor", "floor", "ceil", "round_prefer_floor", "round_prefer_ceil"])
    return _resize(rng, net, x, _MODES, mode="nearest", nearest_mode=rounding)


def bilinear(rng, net, x):
    return _resize(rng, net, x, _MODES, mode="linear")


BLOCKS = (conv, same_conv, conv_transpose, pool, reduction, inverted_residual, nearest, bilinear)
