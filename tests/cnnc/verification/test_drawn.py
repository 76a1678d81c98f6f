"""Probes and seeded weights, on drawn networks and machines."""

from random import Random

import numpy as np
import pytest

import cnnc
from tests.support.blocks import BLOCKS, windows
from tests.support.models import Net
from tests.support.strategies import machine, network
from tests.support.weightless import save_without_weights


@pytest.mark.parametrize("seed", range(16))
def test_the_probe_finds_any_wrong_layer_of_any_chain_on_any_machine(seed, tmp_path):
    rng = Random(seed)
    net = Net(x=(rng.choice([1, 3]), rng.randint(2, 6), 13, 11))
    names = [windows.pointwise(net, "x", rng.randint(2, 9))]
    for link in rng.choices([windows.same_conv, windows.pool], (2, 1), k=2):
        names.append(link(rng, net, names[-1]))
    pin = {"name": names[0], "fuse": names[1:], "batch_part": rng.randint(1, net.shape("x")[0])}
    options = machine(rng, srams=(8192, 65536)) | {"strategy": "best", "mapping": {"layers": [pin]}}
    bundle = cnnc.compile(net.model(), options.pop("target"), tmp_path, **options)
    stage = rng.randrange(3)
    store = f"shift={f's{stage}_' * bool(stage)}shift"
    for program in tmp_path.glob("programs/*"):
        program.write_text(program.read_text().replace(store, f"{store} + 1"))

    assert [check.at_fault for check in cnnc.verify(bundle).layers] == [names[stage]]


@pytest.mark.parametrize("block", BLOCKS)
def test_each_block_verifies_without_its_weights(block, tmp_path):
    path = save_without_weights(network(Random(block), [block]).model(), tmp_path / "m.onnx")

    result = cnnc.verify(cnnc.compile(path, "mesh2x2", tmp_path / "bundle"))

    assert (result.failures, result.notes, result.seeded_weights) == ((), (), True)


def test_an_int8_file_verifies_without_its_weights(tmp_path):
    net, grid = Net(x=(1, 4, 8, 8)), (np.float32(0.05), np.int8(0))
    x = net.add("DequantizeLinear", net.add("QuantizeLinear", "x", *grid), *grid)
    net.add("Conv", x, net.add("DequantizeLinear", np.ones((6, 4, 3, 3), np.int8), *grid))
    path = save_without_weights(net.model(), tmp_path / "m.onnx")

    result = cnnc.verify(cnnc.compile(path, "mesh2x2", tmp_path / "bundle"))

    assert (result.failures, result.seeded_weights) == ((), True)
    assert 0 < min(result.int8_distances.values()) < 0.1
