"""Sweeps on a real scheduler with two worker processes, all on loopback."""

import csv
import importlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import onnx
import pytest
from distributed import Client

import cnnc
from cnnc.sweep.measure import Model
from tests.support.models import MODELS, Net, one_conv

SWEEP = """
models = ["tinynet.onnx"]
targets = ["mesh2x2", "mesh3x3"]
strategies = ["paper", "best"]
mode = "simulate"
[grid]
core.p_ox = [8, 16]
"core.sram_words" = [20, 8192]
"""
PATIENCE_SECONDS = 240


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Cluster:
    """Its processes start in a folder of their own, and so see none of the sweep's files."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self._start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        file = folder / "scheduler.json"
        wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def _start(self, role, *options):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *local, *options]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))

    def add_worker(self):
        self._start("worker", self.address, "--nthreads", "1", "--no-nanny")

    def die_at_the_next_result(self, victim):
        """The scheduler (0) or the worker (1) exits when it is asked to hand one over."""

        def arm(server, request):
            server.handlers[request] = lambda **_: os._exit(1)

        with Client(self.address) as client:
            if victim:
                client.run(lambda dask_worker: arm(dask_worker, "get_data"))
            else:
                client.run_on_scheduler(lambda dask_scheduler: arm(dask_scheduler, "gather"))

    def kill(self, victim):
        self.processes[victim].kill()

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    started.add_worker()
    started.add_worker()
    with Client(started.address) as client:
        client.wait_for_workers(2, timeout=PATIENCE_SECONDS)
    yield started
    started.stop()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    shutil.copy(MODELS / "tinynet.onnx", folder)
    (folder / "sweep.toml").write_text(SWEEP)
    return folder


def start_sweep(home, cluster, name):
    command = [
        sys.executable,
        "-m",
        "cnnc",
        "sweep",
        "sweep.toml",
        "-o",
        name,
        "--scheduler",
        cluster.address,
    ]
    return subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def stored(folder):
    return {
        path: path.stat().st_mtime_ns
        for path in folder.glob("points/*.json")
        if not json.loads(path.read_text())["error"]
    }


@pytest.fixture(scope="module")
def undisturbed(home, cluster):
    assert start_sweep(home, cluster, "undisturbed").wait() == 0
    return home / "undisturbed"


def test_rows_match_the_simulator_and_failures_are_recorded_with_their_cause(undisturbed, tmp_path):
    rows = json.loads((undisturbed / "results.json").read_text())["rows"]
    point = {"target": "mesh3x3", "strategy": "best", "core.p_ox": 8, "core.sram_words": 8192}
    overrides = {name: value for name, value in point.items() if "." in name}

    layers = cnnc.simulate(
        cnnc.compile(MODELS / "tinynet.onnx", "mesh3x3", tmp_path, overrides=overrides)
    ).layers

    found = [
        (row["layer"], row["cycles"], row["energy_pj"])
        for row in rows
        if point.items() <= row.items()
    ]
    assert found == [(layer.name, layer.cycles, layer.energy_pj) for layer in layers]
    assert [row["core.sram_words"] for row in rows if "fits no tiling" in row["error"]] == [20] * 8
    assert all(
        (undisturbed / name).read_bytes().startswith(b"\x89PNG")
        for name in ("pareto.png", "layers.png")
    )


def test_the_pareto_front_is_the_points_that_nothing_beats(undisturbed):
    rows = json.loads((undisturbed / "results.json").read_text())["rows"]
    points = {
        (row["total_seconds"], row["total_energy_pj"]): row["pareto"]
        for row in rows
        if not row["error"]
    }

    for point, marked in points.items():
        assert marked == (
            not any(
                other != point and other[0] <= point[0] and other[1] <= point[1] for other in points
            )
        )


def test_killing_a_worker_gives_the_same_rows(home, cluster, undisturbed):
    sweep = start_sweep(home, cluster, "worker_killed")
    wait_for(lambda: stored(home / "worker_killed"))
    cluster.processes[-1].kill()
    assert sweep.poll() is None

    assert sweep.wait() == 0
    cluster.add_worker()
    assert (home / "worker_killed/results.csv").read_text() == (
        undisturbed / "results.csv"
    ).read_text()


def test_killing_the_sweep_and_running_it_again_resumes_to_the_same_rows(
    home, cluster, undisturbed
):
    sweep, folder = start_sweep(home, cluster, "sweep_killed"), home / "sweep_killed"
    wait_for(lambda: stored(folder))
    sweep.kill()
    sweep.wait()
    before = stored(folder)

    assert start_sweep(home, cluster, "sweep_killed").wait() == 0

    assert before.items() < stored(folder).items()
    assert (folder / "results.csv").read_text() == (undisturbed / "results.csv").read_text()


@pytest.mark.parametrize("end", [Cluster.kill, Cluster.die_at_the_next_result])
@pytest.mark.parametrize(
    ("victim", "cause"), [(1, "the last Dask worker has died"), (0, "lost the Dask scheduler")]
)
def test_losing_the_last_worker_or_the_scheduler_gives_one_message(tmp_path, victim, cause, end):
    onnx.save(one_conv().model(), tmp_path / "m.onnx")
    (tmp_path / "s.toml").write_text(f'models = "m.onnx"\ngrid.core.p_ox = {list(range(1, 99))}')
    impatient = "import cnnc.cli, cnnc.sweep.cluster as c; c.RESTART_SECONDS = 1; cnnc.cli.main()"
    doomed = Cluster(tmp_path)
    doomed.add_worker()
    command = [sys.executable, "-c", impatient, "sweep", "s.toml", "--scheduler", doomed.address]
    sweep = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    try:
        wait_for(lambda: stored(tmp_path / "build/s"))
        end(doomed, victim)
        errors = sweep.communicate(timeout=30)[1]
    finally:
        sweep.kill()
        doomed.stop()

    notices = ("note: ", "warning: ", "sweeping: ")
    lines = [line for line in errors.splitlines() if not line.startswith(notices)]
    assert len(lines) == 2, errors
    message, hint = lines
    files = list(tmp_path.glob("build/s/points/*.json"))
    assert sweep.returncode == 2
    assert cause in message
    assert f"{len(files)} of 98 points are stored" in message
    assert hint.endswith("run the same command again to resume")
    assert len(stored(tmp_path / "build/s")) == len(files)


def test_what_a_worker_raises_is_its_points_error_even_if_it_is_a_timeout(cli, tmp_path):
    def sabotage():
        def measure(*_):
            raise TimeoutError("the disk is asleep")

        importlib.import_module("cnnc.sweep.job").measure = measure

    onnx.save(one_conv().model(), "m.onnx")
    Path("s.toml").write_text('models = "m.onnx"')
    broken = Cluster(tmp_path)
    broken.add_worker()
    try:
        with Client(broken.address) as client:
            client.wait_for_workers(1, timeout=PATIENCE_SECONDS)
            client.run(sabotage)
        cli("sweep", "s.toml", "--scheduler", broken.address)
    finally:
        broken.stop()

    (row,) = json.loads(Path("build/s/results.json").read_text())["rows"]
    assert row["error"] == "TimeoutError: the disk is asleep"


def test_a_local_cluster_runs_explicit_points_and_keeps_formulas_as_text(cli):
    onnx.save(one_conv(name="=SUM(A1:A9)").model(), "@m.onnx")
    Path("s.toml").write_text(
        'models = "@m.onnx"\n[[points]]\ntarget = "mesh3x1"\n[[points]]\ncore.p_ox = 0\n'
    )

    assert cli("sweep", "s.toml").status == 0

    good, bad = csv.DictReader(Path("build/s/results.csv").read_text().splitlines())
    assert (good["model"], good["layer"], good["mode"]) == ("'@m.onnx", "'=SUM(A1:A9)", "predict")
    assert "core.p_ox" in bad["error"]


def test_new_external_weights_make_a_new_point(tmp_path):
    def save(gain):
        net = Net(x=(1, 4, 8, 8))
        filters = net.random(8, 4, 3, 3)
        filters[0] *= gain
        net.add("Conv", "x", filters)
        path = tmp_path / str(gain) / "m.onnx"
        path.parent.mkdir()
        onnx.save(net.model(), path, save_as_external_data=True, location="weights.bin")
        return path

    even, uneven = save(1), save(1000)

    assert even.read_bytes() == uneven.read_bytes()
    assert Model.read(even, {}, {}).digest != Model.read(uneven, {}, {}).digest


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('modles = ["m.onnx"]', "did you mean 'models'"),
        ('models = "m.onnx"\n[grid]\ncore.pox = [4]', "did you mean 'core.p_ox'"),
        ('models = "m.onnx"\nstrategies = ["fast"]', "'best' or 'paper'"),
        ('models = "gone.onnx"', "cannot read gone.onnx"),
        (
            'models = "m.onnx"\n[grid]\n'
            + "".join(
                f"core.{name} = {list(range(99))}\n" for name in ("p_ox", "p_of", "sram_words")
            ),
            "past the limit",
        ),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_sweep_file_exits_2_with_its_cause(cli, text, cause):
    Path("s.toml").write_text(text)

    result = cli("sweep", "s.toml")

    assert result.status == 2
    assert cause in result.err
