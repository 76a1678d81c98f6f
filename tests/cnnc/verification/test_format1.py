"""The release's bundles behave as they did. Never compile them again."""

import json
import shutil

import numpy as np
import pytest

import cnnc
from tests.support.models import ROOT

STORED = ROOT / "tests/data/format1"
RECORDED = json.loads((STORED / "recorded.json").read_text())
WITH_WEIGHTS = [name for name in RECORDED if name != "no_weights"]


@pytest.mark.parametrize("name", RECORDED)
def test_it_simulates_to_the_recorded_cycles_and_energy(name):
    measured = cnnc.simulate(STORED / name)

    assert [layer.cycles for layer in measured.layers] == RECORDED[name]["cycles"]
    assert measured.total.energy_pj == pytest.approx(RECORDED[name]["energy_pj"])


@pytest.mark.parametrize("name", WITH_WEIGHTS)
def test_it_runs_to_the_recorded_outputs(name):
    outputs = cnnc.run(STORED / name, STORED / name / "sample.npz")

    recorded = np.load(STORED / f"{name}.npz")
    assert outputs.keys() == recorded.keys()
    for output in recorded:
        np.testing.assert_allclose(outputs[output], recorded[output], rtol=1e-6)


@pytest.mark.parametrize("name", RECORDED)
def test_it_verifies_with_the_recorded_errors(name):
    result = cnnc.verify(STORED / name)

    assert result.failures == ()
    for output, error in RECORDED[name]["output_errors"].items():
        # A bundle without weights has no scales either, and gets today's with its seeded weights.
        least = 0.98 * error if name in WITH_WEIGHTS else 0
        assert least < result.output_errors[output] <= 1.02 * error
    assert "format 1 does not keep" in result.notes[0]


@pytest.mark.parametrize("name", RECORDED)
def test_its_report_names_every_step(name, cli, tmp_path):
    assert cli("report", STORED / name, "-o", "old.html").status == 0

    page = (tmp_path / "old.html").read_text()
    assert all(layer.name in page for layer in cnnc.simulate(STORED / name).layers)


@pytest.mark.parametrize("name", WITH_WEIGHTS)
def test_a_changed_weight_fails_although_there_is_no_checksum(name, tmp_path):
    bundle = shutil.copytree(STORED / name, tmp_path / name)
    words = np.fromfile(bundle / "dram.bin", np.int16)
    words[-1] ^= 1
    words.tofile(bundle / "dram.bin")

    assert "its constants in dram.bin" in cnnc.verify(bundle).failures[0]


@pytest.mark.parametrize("name", ["fused_with_peers", "no_weights"])
def test_a_changed_program_fails_in_its_own_step(name, tmp_path):
    bundle = shutil.copytree(STORED / name, tmp_path / name)
    program = next(bundle.glob("programs/0001_*"))
    program.write_text(program.read_text().replace("shift=pool_shift", "shift=pool_shift + 1"))

    wrong = [at for at, layer in enumerate(cnnc.verify(bundle).layers) if layer.mismatches]

    assert wrong == [1]
