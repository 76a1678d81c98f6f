"""A stored bundle with views, stripes, batch parts and prefetch. Never compile it again."""

import json

import numpy as np
import pytest

import cnnc
from tests.support.models import ROOT

STORED = ROOT / "tests/data/format2"
BUNDLE = STORED / "bundle"


def test_it_verifies_with_the_recorded_cycles_and_energy():
    recorded = json.loads((STORED / "recorded.json").read_text())

    result = cnnc.verify(BUNDLE)

    assert result.failures == ()
    assert [layer.cycles for layer in result.measured.layers] == recorded["cycles"]
    assert result.measured.total.energy_pj == pytest.approx(recorded["energy_pj"])


def test_it_runs_to_the_recorded_outputs():
    ((name, output),) = cnnc.run(BUNDLE, BUNDLE / "sample.npz").items()

    np.testing.assert_allclose(output, np.load(STORED / "bundle.npz")[name], rtol=1e-5)


def test_it_reports(cli, tmp_path):
    assert cli("report", BUNDLE, "-o", "old.html").status == 0
    assert "squeeze" in (tmp_path / "old.html").read_text()
