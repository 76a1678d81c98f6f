import json
import os
import subprocess
import sys

import onnx
import pytest

import cnnc
from cnnc.advice.changes import fields_for, single_changes
from grammars.target.file import load_target
from tests.support.models import ROOT, Net

SCRIPT = """
import json, sys
sys.modules["distributed"] = sys.modules["dask"] = None
import cnnc
shares = []
advice = cnnc.advise("m.onnx", "mesh3x3", overrides={"core.p_of": 4}, progress=shares.append)
print(json.dumps(advice.to_json() | {"shares": shares}))
"""


def two_layers():
    net = Net(x=(1, 8, 24, 24))
    net.conv(net.conv("x", 8, 16), 16, 16, (1, 1))
    return net.model()


@pytest.fixture(scope="module")
def advice(tmp_path_factory):
    """From a script as users write them: without a main guard, and without Dask."""
    folder = tmp_path_factory.mktemp("advice")
    onnx.save(two_layers(), folder / "m.onnx")
    (folder / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "script.py"]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def test_compiling_with_a_rows_flags_gives_exactly_its_figures(cli, advice):
    onnx.save(two_layers(), "m.onnx")

    for row in (advice["baseline"], *advice["changes"][::3], advice["removable"][0]):
        flags = (word for setting in row["set"] for word in ("--set", setting))
        compiled = json.loads(cli("m.onnx", "--target", "mesh3x3", *flags, "--json").out)

        assert compiled["total"]["cycles"] == row["cycles"]
        assert compiled["total"]["energy_pj"] == row["energy_pj"]
        assert compiled["area_mm2"] == row["area_mm2"]


def test_changes_come_fastest_first_and_the_best_are_combined(advice):
    cycles = [change["cycles"] for change in advice["changes"]]

    assert cycles == sorted(cycles)
    assert cycles[0] < advice["baseline"]["cycles"]
    assert " + " in advice["changes"][0]["description"]
    assert len(advice["shares"]) > len(cycles)
    assert advice["shares"][-1] == 1


def test_sram_that_a_small_network_never_fills_can_be_removed(advice):
    baseline = advice["baseline"]

    assert "a quarter of the SRAM" in [change["description"] for change in advice["removable"]]
    for change in advice["removable"]:
        assert change["area_mm2"] < baseline["area_mm2"]
        assert change["cycles"] <= 1.01 * baseline["cycles"]


def test_a_change_that_cannot_be_mapped_is_left_out_with_a_note(cli):
    onnx.save(two_layers(), "m.onnx")
    options = "--target mesh3x1 --strategy paper --set core.sram_words=60"

    result = cli("advise", "m.onnx", *options.split())

    assert "note: left out a quarter of the SRAM" in result.err
    assert "a quarter" not in result.out
    assert result.out.splitlines()[-1].startswith(
        "Next: cnnc compile m.onnx --target mesh3x1 --str"
    )


def test_a_target_that_cannot_be_mapped_itself_is_an_error():
    with pytest.raises(cnnc.MappingError):
        cnnc.advise(two_layers(), "mesh3x1", overrides={"core.sram_words": 4})


@pytest.mark.parametrize(
    "fixed",
    [
        {},
        {"mesh.cores": 22, "dram.positions": [[4, 4], [1, 0]]},
        {"core.p_ox": 32, "dram.latency_ns": 80, "dram.bits_per_cycle": 24},
    ],
)
def test_every_change_is_a_new_valid_machine_with_the_same_clock(fixed):
    base = load_target("mesh5x5", fixed)
    ideas = [idea for group in single_changes(base) for idea in group]

    machines = [load_target("mesh5x5", fixed | fields_for(idea, base)) for idea in ideas]

    assert len({machine.model_dump_json() for machine in (base, *machines)}) == len(ideas) + 1
    assert {machine.core.clock_mhz for machine in machines} == {base.core.clock_mhz}
