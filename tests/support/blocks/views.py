"""Nodes that only move words."""

from math import prod

import numpy as np

from tests.support.blocks.windows import divisors, pointwise


def reshape_to(net, x, *shape):
    return net.add("Reshape", x, np.array(shape))


def concat(rng, net, x):
    axis = rng.choice([1, 1, 1, 0, 2, 3])
    y = pointwise(net, x, rng.randint(1, 5) if axis == 1 else net.shape(x)[1])
    constant = net.rng.standard_normal(net.shape(y)).astype(np.float32)
    return net.add("Concat", *rng.choice([(x, y), (y, x), (y, x, y), (constant, x)]), axis=axis)


def dense_block(rng, net, x):
    features = [x]
    for _ in range(rng.randint(2, 3)):
        y = net.add("Concat", *features, axis=1)
        y = net.add("Relu", net.batch_norm(y, net.shape(y)[1]))
        features.append(pointwise(net, y, rng.randint(1, 4)))
    return net.add("Concat", *features, axis=1)


def split(rng, net, x):
    axis = rng.choice([1, 1, 0, 2, 3])
    if (size := net.shape(x)[axis]) == 1:
        return x
    cut = rng.randrange(1, size)
    first = net.add("Split", x, np.array([cut, size - cut]), axis=axis)
    net.nodes[-1].output.append(second := f"{first}b")
    changed = pointwise(net, second, net.shape(second)[1])
    return net.add("Concat", *rng.sample([first, changed], 2), axis=axis)


def strided_slice(rng, net, x):
    shape, bounds = net.shape(x), []
    for axis in rng.sample(range(4), rng.randint(1, 2)):
        start, step = rng.randint(0, (shape[axis] - 1) // 2), rng.choice([1, 1, 2, 3, -1, -2])
        end = rng.choice([1 << 40, rng.randint(start + 1, shape[axis])])
        bounds.append((start, end, axis, step) if step > 0 else (-1 - start, -99999, axis, step))
    return net.add("Slice", x, *np.array(bounds).T)


def transpose(rng, net, x):
    order = [0, *rng.sample([1, 2, 3], 3)] if rng.random() < 0.8 else rng.sample(range(4), 4)
    return net.add("Transpose", x, perm=order)


def reshape(rng, net, x):
    batch, *image = net.shape(x)
    batch = batch if rng.random() < 0.8 else rng.choice(divisors(batch * image[0])[:3])
    rest = prod(net.shape(x)) // batch
    channels = rng.choice([each for each in divisors(rest) if each < 40])
    return reshape_to(net, x, batch, channels, rng.choice(divisors(rest // channels)), -1)


def shuffle(rng, net, x):
    groups, each = rng.randint(2, 3), rng.randint(2, 5)
    batch, _, *image = net.shape(x)
    y = reshape_to(net, pointwise(net, x, groups * each), batch, groups, each, *image)
    return reshape_to(net, net.add("Transpose", y, perm=[0, 2, 1, 3, 4]), batch, -1, *image)


def depth_to_space(rng, net, x):
    side = rng.randint(2, 3)
    y = pointwise(net, x, side * side * rng.randint(1, 3))
    return net.add("DepthToSpace", y, blocksize=side, mode=rng.choice(["DCR", "CRD"]))


def space_to_depth(rng, net, x):
    side, (_, channels, *image) = rng.randint(2, 3), net.shape(x)
    y = net.conv(x, channels, rng.randint(1, 3), (1, 1), pads=[0, 0, *(-n % side for n in image)])
    return net.add("SpaceToDepth", y, blocksize=side)


def gather(rng, net, x):
    axis = rng.choice([1, 1, 0, 2, 3])
    size = net.shape(x)[axis]
    indices = [rng.randrange(-size, size) for _ in range(rng.choice([1, 2, 3, 11 if axis else 4]))]
    return net.add("Gather", x, np.array(indices), axis=axis)


def pad(rng, net, x):
    shape, mode = net.shape(x), rng.choice(["constant", "constant", "edge", "reflect", "wrap"])
    axes, pads = rng.choice([(2, 3), (2, 3), (1,), (3,), (0, 1, 2, 3)]), np.zeros((2, 4), np.int64)
    for axis in axes:
        most = min(2, shape[axis] - (mode == "reflect"))
        least = -1 if mode == "constant" and shape[axis] > 2 and rng.random() < 0.3 else 0
        pads[:, axis] = rng.randint(least, most), rng.randint(least, most)
    return net.add("Pad", x, pads.ravel(), np.float32(rng.choice([0, 0, 1.5])), mode=mode)


def expand(rng, net, x):
    y = net.add("ReduceMax", x, np.array(rng.choice([[1], [2], [3], [2, 3]])))
    return net.add("Expand", y, np.array(net.shape(x)))


def tile(rng, net, x):
    return net.add("Tile", x, np.array([rng.choice([1, 1, 2, 3]) for _ in range(4)]))


BLOCKS = (
    *(concat, dense_block, split, strided_slice, transpose, reshape, shuffle),
    *(depth_to_space, space_to_depth, gather, pad, expand, tile),
)
