"""Random targets and networks for the property tests. `rng` is a `random.Random`."""

from math import prod

from hypothesis import strategies as st

from tests.support.blocks import BLOCKS, arithmetic, windows
from tests.support.models import Net

BATCHES = (1, 1, 2, 3, 5)
_LARGEST_TENSOR = 20_000  # after which no more blocks are added
_FIELDS = {
    "core.p_ox": (4, 8, 16),
    "core.p_of": (2, 4, 8),
    "core.psum_bits": (16, 32),
    "core.clock_mhz": (500, 400),
    "core.vector_cycles": (1, 2),
    "noc.packet_flits": (40, 3, 9),
    "noc.buffer_flits": (16, 2),
    "noc.reads_in_flight": (1, 1, 2, 4),
    "noc.router": ("paper", "paper", "hermes"),
    "dram.latency_ns": (0, 0, 15, 80),
}
_MESHES = ((3, 1), (2, 2), (3, 2), (2, 4), (3, 3), (4, 3), (4, 4))


def machine(rng, srams=(2000, 4096, 65536)):
    """Keyword arguments for `check`."""
    strategy, peers = rng.choice([("paper", False), ("best", False), *[("best", True)] * 2])
    width, height = rng.choice(_MESHES)
    overrides = {name: rng.choice(values) for name, values in _FIELDS.items()} | {
        "core.sram_words": rng.choice(srams),
        "noc.peer_access": peers,
        "dram.ports": min(rng.choice([1, 1, 2, 3, 5]), width * height // 2),
    }
    return {
        "target": f"mesh{width}x{height}",
        "strategy": strategy,
        "objective": rng.choice(["min-comp", "min-comp", "min-dram"]),
        "overrides": overrides,
    }


def convolution(rng):
    shape = (rng.randint(1, 3), rng.choice([1, 3, 6, 13, 29]), *rng.choices(windows.SIZES, k=2))
    net = Net(x=shape, seed=rng.randrange(100))
    windows.conv(rng, net, "x")
    return net


def convolutions():
    """The same, for Hypothesis."""
    return st.randoms(use_true_random=False).map(convolution)


def _stem(rng):
    shape = (rng.choice(BATCHES), rng.randint(2, 9), rng.randint(3, 14), rng.randint(3, 19))
    net = Net(x=shape, seed=rng.randrange(100))
    return net, windows.same_conv(rng, net, "x")


def _head(rng, net, x):
    channels, *image = net.shape(x)[1:]
    head = rng.choice(["Conv", "Conv", "same", "Gemm", "MatMul", "GlobalAveragePool"])
    if head == "same":
        windows.same_conv(rng, net, x)
    elif head in ("Gemm", "MatMul"):
        matrix = net.random(5, channels * prod(image)).T
        net.add("Add", net.add(head, net.add("Flatten", x), matrix), net.random(5))
    else:
        windows.pointwise(net, x if head == "Conv" else net.add(head, x), 5)
    return net


def network(rng, blocks):
    """Some of `BLOCKS`, between a first layer and a last one."""
    net, x = _stem(rng)
    for name in blocks:
        x = BLOCKS[name](rng, net, x) if prod(net.shape(x)) < _LARGEST_TENSOR else x
    return _head(rng, net, x)


def _joined(rng, net, x, earlier):
    """With an earlier tensor, if their shapes allow it."""
    (batch, _, *image), other = net.shape(x), net.shape(earlier)
    if net.shape(x) == other and rng.random() < 0.5:
        return net.add(rng.choice(["Add", "Mul"]), *rng.sample([x, earlier], 2))
    if (batch, *image) == (other[0], *other[2:]):
        return net.add("Concat", *rng.sample([x, earlier], 2), axis=1)
    return x


def branching(rng):
    """Blocks that branch and join, and may end in no layer. Returns the outputs' names too."""
    net, x = _stem(rng)
    tensors, outputs = [x], []
    for block in rng.choices(list(BLOCKS.values()), k=rng.randint(2, 4)):
        if rng.random() < 0.2:
            outputs.append(x)
            x = rng.choice(tensors)
        if prod(net.shape(x)) < _LARGEST_TENSOR:
            tensors.append(x := block(rng, net, x))
        if rng.random() < 0.3:
            x = _joined(rng, net, x, rng.choice(tensors))
    if rng.random() < 0.7:
        x = _head(rng, net, x).nodes[-1].output[0]
    return net, list(dict.fromkeys([*outputs, x]))


def chain(rng):
    """Layers that each feed only the next, and so can be one step. Returns their names too."""
    net, x = _stem(rng)
    names = [x]
    links = (windows.same_conv, windows.conv, windows.pool, arithmetic.curve, arithmetic.leaky)
    for link in rng.choices(links, (4, 1, 2, 1, 1), k=rng.randint(1, 4)):
        names.append(link(rng, net, names[-1]))
    return net, names
