"""ONNX Runtime loads only when something is evaluated, and with its telemetry off."""

import os
import subprocess
import sys

import pytest

from tests.support.models import MODELS, ROOT

# Prints the variable as it is at the moment of the import, and stops before the library loads.
WATCH = """
import os, sys
def watch(event, details):
    if event == "import" and details[0] == "onnxruntime":
        print("loads with", os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)
sys.addaudithook(watch)
"""


def output_of(script, telemetry=None):
    environment = {k: v for k, v in os.environ.items() if k != "ORT_DISABLE_TELEMETRY"}
    environment |= {"ORT_DISABLE_TELEMETRY": telemetry} if telemetry else {}
    command = [sys.executable, "-c", WATCH + script]
    return subprocess.check_output(command, env=environment, cwd=ROOT, text=True).splitlines()


@pytest.mark.parametrize(("users", "seen"), [(None, "1"), ("0", "0")])
def test_telemetry_is_off_before_the_runtime_loads_unless_the_user_chose(users, seen):
    script = """
import numpy, onnx
from grammars.tooling.onnx_tools import evaluate
node, opset = onnx.helper.make_node("Relu", ["x"], ["y"]), onnx.helper.make_opsetid("", 13)
evaluate([node], {"x": numpy.ones(1, "f4")}, ["y"], [opset])
"""

    assert output_of(script, users) == [f"loads with {seen}"]


def test_only_one_module_imports_the_runtime_so_sweep_workers_load_it_the_same_way():
    packages = ("backends", "cnnc", "compiler", "grammars", "runtime_sim")
    sources = [path for package in packages for path in (ROOT / package).rglob("*.py")]
    imports = ("import onnxruntime", "from onnxruntime")

    importers = [path.name for path in sources if any(x in path.read_text() for x in imports)]

    assert importers == ["onnx_tools.py"]


def test_a_model_that_needs_no_folding_compiles_without_the_runtime(tmp_path):
    arguments = str(MODELS / "alexnet.onnx"), "mesh2x2", str(tmp_path)

    assert output_of(f"import cnnc; cnnc.compile(*{arguments}, strategy='paper')") == []
