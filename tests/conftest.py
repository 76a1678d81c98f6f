import shutil
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import cnnc
from cnnc.cli import main
from tests.support.models import MODELS

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def compiled_tinynet(tmp_path_factory):
    return cnnc.compile(MODELS / "tinynet.onnx", "mesh3x3", tmp_path_factory.mktemp("tinynet"))


@pytest.fixture
def tinynet(compiled_tinynet, tmp_path):
    """A bundle that the test may damage."""
    return shutil.copytree(compiled_tinynet, tmp_path / "bundle")


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process. An exception that escapes it fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cnnc", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        output = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=output.out, err=output.err)

    return run
