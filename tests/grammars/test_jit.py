import importlib
import logging
import sys

import numpy as np
import pytest

from grammars.tooling.jit.primitives import LANES

SOURCE = """
from grammars.tooling.jit import kernel
from grammars.tooling.jit.primitives import lowest_bit, multiply_add

@kernel("a sample")
def sample(sums, words, out, numbers):
    count, weight = numbers
    out[1, 0] = multiply_add(sums, words[1:], count, weight)
    out[1][1] = lowest_bit(weight) + out.shape[0] * len(words[2:5])
    return count > 3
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


def outcome(function, count=13, weight=-32768):
    rng = np.random.default_rng(count)
    sums = rng.integers(-(2**31), 2**31, LANES, np.int32) | 0x70000000
    words = rng.integers(-(2**15), 2**15, LANES + 1, np.int16)
    out = np.zeros((2, 2), np.int64).T  # not contiguous
    return function(sums, words, out, (count, weight)), sums.tolist(), out.tolist()


@pytest.mark.parametrize("count", [0, 1, 13, 16, 40])
def test_machine_code_gives_what_the_python_source_gives(folder, count):
    sample = fresh_kernel()

    assert outcome(sample, count) == outcome(sample.__wrapped__, count)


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
    arrays = np.zeros(LANES, np.int32), np.zeros(LANES + 1, np.int16), np.zeros((1, 2), np.int64)

    with pytest.raises(IndexError):
        fresh_kernel()(*arrays, (1, 1))
