"""Whatever the layer, the graph and the machine, results are bit-exact and agree with the model.

`check` also holds MACs, DRAM words and the floor against the simulator's. Each case is drawn from
its seed alone. `CNNC_SEEDS=20` runs twenty times as many.
"""

import os
from random import Random

import numpy as np
import pytest

import cnnc
from tests.support.blocks import BLOCKS, windows
from tests.support.models import Net, check, one_conv
from tests.support.strategies import branching, chain, convolution, machine, network


def seeds(count):
    return pytest.mark.parametrize("seed", range(count * int(os.environ.get("CNNC_SEEDS", 1))))


@seeds(30)
def test_any_convolution_is_bit_exact_on_any_machine(seed):
    rng = Random(seed)
    net = convolution(rng)

    check(net.model(), net.feed(), **machine(rng, srams=(300, 500, 1500, 65536)))


@seeds(2)
@pytest.mark.parametrize("block", BLOCKS)
def test_each_block_runs_on_the_mesh_between_two_layers(block, seed):
    rng = Random(f"{block} {seed}")
    net = network(rng, [block])

    assert check(net.model(), net.feed(), **machine(rng)).measured.total.host_trips == 0


@seeds(20)
def test_blocks_that_branch_and_join_make_no_trip_to_the_host(seed):
    rng = Random(seed)
    net, outputs = branching(rng)

    assert check(net.model(*outputs), net.feed(), **machine(rng)).measured.total.host_trips == 0


@seeds(20)
def test_a_chain_is_bit_exact_however_the_search_fuses_it(seed):
    rng = Random(seed)
    net, _ = chain(rng)
    options = machine(rng, srams=(900, 2000, 4096, 65536)) | {"strategy": "best"}

    check(net.model(), net.feed(), **options)


@seeds(20)
def test_a_chain_that_is_pinned_as_one_step_on_parts_of_the_batch_is_bit_exact(seed):
    rng = Random(seed)
    net = Net(x=(rng.choice([3, 5]), rng.randint(2, 6), 13, 11))
    names = [windows.pointwise(net, "x", rng.randint(2, 9))]
    for link in rng.choices([windows.same_conv, windows.pool], (2, 1), k=rng.randint(1, 2)):
        names.append(link(rng, net, names[-1]))
    pin = {"name": names[0], "fuse": names[1:], "batch_part": rng.randint(1, 3)}
    options = machine(rng, srams=(8192, 65536)) | {"strategy": "best"}

    measured = check(net.model(), net.feed(), mapping={"layers": [pin]}, **options).measured

    assert [layer.nodes for layer in measured.layers] == [tuple(names)]


@seeds(30)
def test_any_pinned_pipeline_with_forwarding_is_bit_exact(seed):
    """The search picks only good plans. These are the ragged and empty tiles that it avoids."""
    rng, inputs = Random(seed), 6
    net = Net(x=(rng.randint(1, 2), inputs, 11, 13))
    name = windows.conv(rng, net, "x")
    _, channels, rows, width = net.shape(name)
    group = next(a.i for a in net.nodes[0].attribute if a.name == "group")
    depthwise = group == channels == inputs
    planes = channels // (1 if depthwise else group)
    lengths = {"out_channels": planes, "rows": rows, "columns": width}
    slices = {axis: rng.randint(1, min(n, 2 + (axis == "rows"))) for axis, n in lengths.items()}
    sizes = [rng.randint(1, max(n // slices[axis] - 1, 1)) for axis, n in lengths.items()]
    tile = dict(zip(("out_channels", "out_rows", "out_width"), sizes, strict=True))
    tile["in_channels"] = rng.randint(1, inputs // group)
    forward = rng.choice([["filters"], []] if depthwise else [["ifmap", "filters"], ["ifmap"], []])
    pin = {"name": name, "slices": slices, "tile": tile, "forward": forward}
    several_tiles = sizes[0] < planes // slices["out_channels"]
    if tile["in_channels"] * group == inputs and several_tiles and not depthwise:
        pin["stays"] = rng.choice(["inputs", "filters"])
    overrides = {"noc.peer_access": True, "core.p_ox": 4, "core.p_of": 2}

    check(net.model(), net.feed(), "mesh4x4", overrides=overrides, mapping={"layers": [pin]})


@pytest.mark.parametrize("psum_bits", [16, 32])
@pytest.mark.parametrize("strategy", ["paper", "best"])
def test_saturating_sums_are_still_bit_exact(tmp_path, strategy, psum_bits):
    net = one_conv((1, 64, 6, 6))
    feed, overrides = net.feed(), {"core.psum_bits": psum_bits, "core.sram_words": 600}
    filters = np.frombuffer(net.initializers[0].raw_data, np.float32).reshape(8, 64, 3, 3)
    bundle = cnnc.compile(
        net.model(), "mesh2x2", tmp_path, strategy=strategy, overrides=overrides, calibration=feed
    )
    aligned = {"x": 8 * np.tile(np.sign(filters[:1]), (1, 1, 2, 2))}

    result = cnnc.verify(bundle, aligned)

    assert result.layers[0].saturations > 0
    assert result.layers[0].mismatches == 0
    assert "from ONNX Runtime" in result.failures[0]
