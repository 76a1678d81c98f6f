import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import highspy
import pytest

import cnnc
from tests.support.models import ROOT, one_conv


def solve_with_highs(threads):
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", threads)
    solver.minimize(solver.addVariable(lb=3))
    return solver.getModelStatus()


@pytest.mark.parametrize("strategy", ["best", "paper"])
def test_the_caller_may_use_highs_with_its_own_thread_count(tmp_path, strategy):
    def caller():
        before = solve_with_highs(threads=3)
        bundle = cnnc.compile(one_conv().model(), "mesh2x2", tmp_path, strategy=strategy)
        return before, bundle.predicted.total.macs, solve_with_highs(threads=3)

    with ThreadPoolExecutor(1) as pool:
        before, macs, after = pool.submit(caller).result()

    assert before == after == highspy.HighsModelStatus.kOptimal
    assert macs == 8 * 4 * 9 * 36


@pytest.mark.parametrize("strategy", ["best", "paper"])
def test_a_solver_that_fails_is_not_taken_for_no_mapping(tmp_path, monkeypatch, strategy):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: highspy.HighsStatus.kError)

    with pytest.raises(cnnc.CnncError, match="HiGHS failed") as failure:
        cnnc.compile(one_conv().model(), "mesh2x2", tmp_path, strategy=strategy)

    assert not isinstance(failure.value, cnnc.MappingError)


def python(folder, *arguments, path=ROOT):
    environment = os.environ | {"PYTHONPATH": str(path)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def users_file(folder, name):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("raise SystemExit('the wrong one')")
    return folder / name


def test_python_m_cnnc_works_beside_files_named_like_our_packages(tmp_path):
    for name in ("compiler.py", "backends/__init__.py", "grammars.py"):
        users_file(tmp_path, name)
    (tmp_path / "m.onnx").write_bytes(one_conv().model().SerializeToString())

    result = python(tmp_path, "-m", "cnnc", "m.onnx", "--target", "mesh2x2")

    assert result.returncode == 0, result.stderr
    assert (tmp_path / "build/m-mesh2x2/manifest.json").exists()


@pytest.mark.parametrize("name", ["compiler.py", "backends/__init__.py", "grammars.py"])
def test_a_file_that_hides_one_of_our_packages_is_named(tmp_path, name):
    file = users_file(tmp_path, name)

    imported = python(tmp_path, "-c", "import cnnc; cnnc.compile")
    command = python(tmp_path, "-m", "cnnc", "targets", path=f"{tmp_path}{os.pathsep}{ROOT}")

    assert f"ImportError: {file} hides" in imported.stderr
    assert command.returncode == 2
    assert command.stderr.startswith(f"error: {file} hides")


def test_a_folder_that_is_no_package_hides_nothing(tmp_path):
    users_file(tmp_path, "backends/mine.py")

    assert python(tmp_path, "-c", "import cnnc; cnnc.CnncError").returncode == 0
