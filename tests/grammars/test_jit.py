import importlib
import logging
import sys

import numpy as np
import pytest

from grammars.tooling.jit.primitives import LANES, ROWS

SOURCE = """
from grammars.tooling.jit import kernel
from grammars.tooling.jit.primitives import add_products, load_sums, lowest_bit, store_sums

@kernel("a sample")
def sample(block, words, out, shape):
    sums = load_sums(block[1:], 2, shape)
    for first in range(20, 23):
        sums = add_products(sums, words[first - 20 :], words, first, -2, shape)
    out[1][1] = lowest_bit(shape[1]) + out.shape[0] * len(words[2:5])
    return store_sums(sums, block[1:], 2, shape)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jit")
    (folder / "sample_kernel.py").write_text(SOURCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("NUMBA_CACHE_DIR", str(folder))
        yield folder


def fresh_kernel():
    """As a new process would find it."""
    sys.modules.pop("sample_kernel", None)
    return importlib.import_module("sample_kernel").sample


def outcome(function, shape=(3, 13), last=0, size=9000):
    """`last` is the last sum in use. Those that are not in use are far from safe."""
    rng = np.random.default_rng(shape)
    block = np.full((ROWS + 2, LANES + 3), 2**31 - 1, np.int32)
    block[1 : 1 + shape[0], 2 : 2 + shape[1]] = rng.integers(-(2**28), 2**28, shape)
    block[shape[0], shape[1] + 1] = last
    words = rng.integers(-size, size + 1, 23, np.int16)
    out = np.zeros((2, 2), np.int64).T  # not contiguous
    return function(block, words, out, shape), block.tolist(), out.tolist()


@pytest.mark.parametrize("shape", [(1, 1), (3, 13), (ROWS, LANES)])
@pytest.mark.parametrize(
    ("last", "size", "safe"),
    [
        (0, 9000, True),
        (2**30 - 1, 0, True),
        (2**30, 0, False),
        (-(2**30), 0, True),
        (-(2**30) - 1, 0, False),
        (2**31 - 1, 9000, False),
    ],
)
def test_machine_code_gives_what_the_python_source_gives(folder, shape, last, size, safe):
    sample = fresh_kernel()

    found = outcome(sample, shape, last, size)

    assert found == outcome(sample.__wrapped__, shape, last, size)
    assert found[0] == safe


@pytest.mark.parametrize(
    ("damage", "rebuilds"),
    [
        (lambda data: data, 0),
        (lambda data: data[: len(data) // 2], 1),
        (lambda data: data[:150] + bytes([data[150] ^ 1]) + data[151:], 1),
    ],
)
def test_a_truncated_or_damaged_cache_is_rebuilt_once(folder, caplog, damage, rebuilds):
    expected = outcome(fresh_kernel())
    (path,) = (folder / "cnnc").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    caplog.clear()

    with caplog.at_level(logging.INFO, "cnnc"):
        assert outcome(fresh_kernel()) == outcome(fresh_kernel()) == expected

    assert caplog.text.count("compiling a sample") == rebuilds


def test_a_kernel_runs_where_no_cache_can_be_written(folder, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder / "sample_kernel.py"))
    sample = fresh_kernel()

    assert outcome(sample) == outcome(sample.__wrapped__)


def test_indices_are_checked_on_request(folder, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    arrays = np.zeros((2, 20), np.int32), np.zeros(23, np.int16), np.zeros((1, 2), np.int64)

    with pytest.raises(IndexError):
        fresh_kernel()(*arrays, (1, 1))
