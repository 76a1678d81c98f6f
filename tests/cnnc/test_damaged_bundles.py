import json
import random
import re
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cnnc
from tests.support.files import edit
from tests.support.models import Net, one_conv


@pytest.fixture(params=["paper", "best"])
def bundle(request, tmp_path):
    net = one_conv((1, 12, 9, 40), 24, pads=[1] * 4)
    overrides = {"core.sram_words": 1500}
    return cnnc.compile(
        net.model(), "mesh2x2", tmp_path / "b", strategy=request.param, overrides=overrides
    ).path


def test_removing_the_waits_fails_verify_at_a_core_and_line(cli, bundle):
    edit(bundle / "programs/0000_conv.asip", r"^ *wait.*\n", "")

    result = cli("verify", bundle)

    assert result.status == 1
    assert re.search(r"0000_conv.asip:\d+: core \d at .* hazard", result.err)


def test_shortening_any_one_loop_fails_verify(cli, bundle):
    program = bundle / "programs/0000_conv.asip"
    original = program.read_text()
    ends = [loop.end(1) for loop in re.finditer(r"(for .*) \{", original)]
    assert len(ends) >= 6
    for end in ends:
        program.write_text(original[:end] + " - 1" + original[end:])

        assert cli("verify", bundle).status == 1


def test_dropping_a_configuration_packet_fails_verify(cli, bundle):
    edit(bundle / "master.cfg", r"^config .*\n", "", count=1)

    result = cli("verify", bundle)

    assert result.status == 1
    assert "differ from the integer reference" in result.out
    assert "master.bin does not match" in result.err


def test_a_changed_weight_fails_verify(bundle):
    words = np.fromfile(bundle / "dram.bin", np.int16)
    words[5] ^= 1024
    words.tofile(bundle / "dram.bin")

    assert not cnnc.verify(bundle).passed


def test_verify_blames_only_the_layer_at_fault(tinynet):
    edit(next(tinynet.glob("programs/*conv2.asip")), "shift=shift", "shift=shift + 1")

    assert [layer.name for layer in cnnc.verify(tinynet).layers if layer.mismatches] == ["conv2"]


def test_the_simulator_runs_what_the_user_wrote(bundle):
    before = cnnc.simulate(bundle).total.cycles
    with (bundle / "programs/0000_conv.asip").open("a") as program:
        program.write("for extra in 0 .. 1000 {\n  acc_set lanes=1\n}\n")

    assert cnnc.simulate(bundle).total.cycles == pytest.approx(before + 1000, abs=50)
    assert cnnc.verify(bundle).passed


def test_a_moved_bundle_without_its_mapping_simulates_and_runs(cli, tinynet, tmp_path):
    feed = {"input": np.ones((1, 3, 64, 64), np.float32)}
    before = cnnc.run(tinynet, feed)
    moved = tinynet.rename(tmp_path / "elsewhere")
    (moved / "mapping.json").unlink()

    assert cli("simulate", moved).status == 0
    assert np.array_equal(cnnc.run(moved, feed)["output"], before["output"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_programs_saved_on_windows_still_parse(tinynet, encoding):
    before = cnnc.simulate(tinynet)
    for path in [*tinynet.glob("programs/*"), tinynet / "master.cfg", tinynet / "manifest.json"]:
        path.write_text(path.read_text(), encoding, newline="\r\n")

    assert cnnc.simulate(tinynet) == before


def link_outside(bundle):
    (bundle / "dram.bin").rename(bundle.parent / "outside.bin")
    (bundle / "dram.bin").symlink_to(bundle.parent / "outside.bin")


DAMAGE = {
    "lacks dram.bin": lambda b: (b / "dram.bin").unlink(),
    "lacks programs/0000_conv1.asip": lambda b: (b / "programs/0000_conv1.asip").unlink(),
    "has no manifest.json": lambda b: (b / "manifest.json").unlink(),
    "dram.bin is truncated": lambda b: (b / "dram.bin").write_bytes(b"1234"),
    "format version 3, newer": lambda b: edit(
        b / "manifest.json", '"format_version": 2', '"format_version": 3'
    ),
    "not valid JSON": lambda b: (b / "manifest.json").write_text("{"),
    "'../dram.bin' leads outside": lambda b: edit(
        b / "manifest.json", '"dram.bin"', '"../dram.bin"'
    ),
    "'dram.bin' leads outside": link_outside,
    "lies outside the DRAM": lambda b: edit(
        b / "manifest.json", r'"address": \d+', '"address": 2000000000'
    ),
    r"master.cfg:4:\d+: syntax error": lambda b: edit(b / "master.cfg", "program=", "program=../"),
    r"0000_conv1.asip:\d+:\d+: syntax error": lambda b: edit(
        b / "programs/0000_conv1.asip", " in ", " on "
    ),
    r"master.cfg:4: there is no core at \(9, 9\)": lambda b: edit(
        b / "master.cfg", r"core=\S+", "core=(9,9)"
    ),
    "needs the parameter 'shift'": lambda b: edit(b / "master.cfg", r" shift=\d+", ""),
    "configured twice": lambda b: edit(b / "master.cfg", r"^(config.*\n)", r"\1\1"),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_bundle_exits_2_with_the_cause(cli, tinynet, cause):
    DAMAGE[cause](tinynet)

    result = cli("simulate", tinynet, "--json")

    assert result.status == 2
    assert re.search(cause, result.err)
    assert re.search(cause, json.loads(result.out)["error"])


@pytest.fixture(scope="module")
def sharing_bundle(tmp_path_factory):
    net = Net(x=(1, 6, 8, 8))
    y = net.conv("x", 6, 16, pads=[1] * 4)
    net.add(
        "AveragePool",
        net.add("Add", net.conv(y, 16, 16, group=16, pads=[1] * 4), y),
        kernel_shape=[3, 3],
    )
    pin = {
        "name": y,
        "slices": {"out_channels": 2, "rows": 2},
        "tile": {"out_rows": 1},
        "forward": ["ifmap", "filters"],
    }
    folder = tmp_path_factory.mktemp("sharing")
    return cnnc.compile(
        net.model(),
        "mesh3x2",
        folder,
        overrides={"noc.peer_access": True},
        mapping={"layers": [pin]},
    )


TOKENS = [
    "0",
    "1",
    "-1",
    "7",
    "65535",
    "2147483647",
    "-2147483647",
    "",
    "*",
    "/",
    "{",
    "}",
    "\n",
    "x",
    "é",
    "wait",
]


@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_any_mutation_gives_a_result_or_a_clear_error(sharing_bundle, tmp_path_factory, seed):
    rng = random.Random(seed)
    bundle = shutil.copytree(sharing_bundle, tmp_path_factory.mktemp("mutant") / "b")
    path = rng.choice([*sorted(bundle.glob("programs/*")), bundle / "master.cfg"])
    kind = rng.choice([r"\b\d+\b", r"\b\d+\b", r"(?<==)\w+", r"\w+|\S", r".*\n"])
    text = path.read_text()
    spots = list(re.finditer(kind, text))
    spot = rng.choice(spots)
    new = rng.choice(
        ["", rng.choice(spots)[0]]
        if kind.startswith(".")
        else TOKENS[: 7 if "w+|" not in kind else None]
    )
    path.write_text(text[: spot.start()] + new + text[spot.end() :])

    try:
        result = cnnc.verify(bundle, max_cycles=20_000)
    except (cnnc.BundleError, cnnc.SimulationError) as error:
        assert re.search(r"\.(asip|cfg):\d+|lacks programs/", str(error))
    else:
        assert result.measured == cnnc.simulate(bundle, max_cycles=20_000)
