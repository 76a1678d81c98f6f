import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import cnnc
from tests.support.models import distance, one_conv, onnx_runtime

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1"


def test_a_model_in_memory_compiles_loads_simulates_runs_and_verifies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = one_conv()
    model, feed = net.model(), net.feed()

    compiled = cnnc.compile(model, "mesh2x2")
    bundle = cnnc.load("build/test-mesh2x2")

    assert (bundle, model) == (compiled, net.model())
    assert isinstance(cnnc.simulate(bundle), cnnc.Performance)
    assert bundle.predicted.total.macs == 8 * 4 * 9 * 36
    assert distance(cnnc.run(bundle, feed)["conv0"], onnx_runtime(model, feed)["conv0"]) < 0.001
    assert cnnc.verify(bundle).passed


def test_an_override_may_come_from_a_numpy_array(tmp_path):
    fields = {"mesh.cores": np.int64(1), "noc.peer_access": np.True_}

    bundle = cnnc.compile(one_conv((1, 16, 32, 32), 64).model(), output=tmp_path, overrides=fields)

    assert bundle.predicted.layers[0].active_cores == 1


def test_every_error_is_of_one_family_and_survives_pickling(tmp_path):
    with pytest.raises(cnnc.CnncError, match="not a bundle") as failure:
        cnnc.load(tmp_path)

    assert str(pickle.loads(pickle.dumps(failure.value))) == str(failure.value)
    assert all(
        issubclass(getattr(cnnc, name), cnnc.CnncError)
        for name in cnnc.__all__
        if name.endswith("Error")
    )


def test_a_bundle_of_format_1_still_opens_whole(cli):
    """Never compile this bundle again: it stands for those that users have stored."""
    expected = np.load(FORMAT_1 / "expected.npz")

    outputs = cnnc.run(FORMAT_1 / "bundle", FORMAT_1 / "bundle/sample.npz")

    assert json.loads((FORMAT_1 / "bundle/manifest.json").read_text())["format_version"] == 1
    assert all(distance(outputs[name], expected[name]) < 0.01 for name in expected)
    assert cnnc.verify(FORMAT_1 / "bundle").passed
    assert cli("report", FORMAT_1 / "bundle", "-o", "report.html").status == 0


def test_a_target_and_a_sweep_point_of_format_1_still_open(cli):
    target = json.loads(cli("targets", FORMAT_1 / "target.toml", "--json").out)
    shutil.copytree(FORMAT_1 / "points", "sweep/points")

    result = cli("sweep", FORMAT_1 / "sweep.toml", "-o", "sweep")

    assert (target["mesh"]["cores"], target["noc"]["peer_access"]) == (4, True)
    assert "1 stored already, 0 to simulate" in result.err
