"""Area, fronts, old prices and the page, from one small sweep."""

import csv
import hashlib
import json
import shlex
import shutil
from pathlib import Path

import onnx
import pytest

from cnnc.sweep import runner
from cnnc.sweep.job import evaluate
from cnnc.sweep.measure import Model
from cnnc.sweep.spec import read_sweep
from grammars.target.file import load_target
from tests.support.browser import needs_browser, opened
from tests.support.models import ROOT, Net, one_conv

DATA = Path(__file__).parents[1] / "data"
SWEEP = """
models = ["nets/<script>.onnx", "nets/other.onnx"]
targets = ["mesh2x2", "mesh3x3"]
max_area_mm2 = 4
grid.core = { sram_words = [4, "8Ki", "64Ki"], p_of = [4, 16] }
"""


def without_dask(jobs, _):
    return ((key, evaluate(job)) for key, job in jobs.items())


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    (folder / "nets").mkdir()
    onnx.save(one_conv((1, 16, 20, 20), 32).model(), folder / "nets/<script>.onnx")
    onnx.save(one_conv().model(), folder / "nets/other.onnx")
    (folder / "s.toml").write_text(SWEEP)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(runner, "evaluate_all", without_dask)
        runner.run_sweep(Path("s.toml"), Path("out"))
    return folder


@pytest.fixture
def sweep(cli, monkeypatch):
    monkeypatch.setattr(runner, "evaluate_all", without_dask)
    return lambda *arguments: cli("sweep", *arguments)


def rows_of(folder, model="nets/<script>.onnx"):
    rows = json.loads((folder / "out/results.json").read_text())["rows"]
    return [row for row in rows if row["model"] == model and not row["error"]]


def test_the_front_with_area_is_the_points_that_nothing_beats(swept):
    rows = rows_of(swept)
    costs = [(row["total_seconds"], row["total_energy_pj"], row["area_mm2"]) for row in rows]

    for row, own in zip(rows, costs, strict=True):
        beaten = any(other != own and all(map(float.__le__, other, own)) for other in costs)
        assert row["pareto_with_area"] == (not beaten)
    assert any(row["pareto_with_area"] and not row["pareto"] for row in rows)
    assert not all(row["pareto_with_area"] for row in rows)


@pytest.mark.parametrize("limit", [3, 100])
def test_the_command_of_the_fastest_within_an_area_gives_its_figures(cli, sweep, swept, limit):
    shutil.copytree(swept, ".", dirs_exist_ok=True)

    lines = sweep("s.toml", "-o", "out", "--max-area", f"{limit}mm2").out.splitlines()

    at = next(n for n, line in enumerate(lines) if line.startswith("Fastest for <script> within"))
    compiled = json.loads(cli(*shlex.split(lines[at + 1])[1:], "--json").out)
    fitting = [row for row in rows_of(Path()) if row["area_mm2"] <= limit]
    (marked,) = (row for row in fitting if row["fastest_within_area"])
    assert marked["total_cycles"] == min(row["total_cycles"] for row in fitting)
    assert compiled["total"]["cycles"] == marked["total_cycles"]
    assert compiled["area_mm2"] == marked["area_mm2"]


def test_the_files_the_terminal_and_the_page_give_each_points_floor(sweep):
    onnx.save(one_conv((1, 32, 18, 18), 64).model(), "m.onnx")
    Path("s.toml").write_text('models = "m.onnx"\ntargets = "mesh2x2"\ngrid.core.p_of = [4, 8]')

    text = sweep("s.toml", "-o", "out").out

    macs, page = 64 * 16 * 16 * 32 * 9, Path("out/results.html").read_text()
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert [int(row["floor_cycles"]) for row in rows] == [macs // 128, macs // 256]
    for row in rows:
        ratio = f"{int(row['total_cycles']) / int(row['floor_cycles']):.2f}"
        assert f" {ratio} " in text
        assert f"<td>{ratio}</td>" in page
    assert "incomplete" not in text + page


def test_a_sweep_says_when_a_trip_to_the_host_makes_its_totals_incomplete(sweep):
    net = Net(x=(1, 4, 8, 8))
    net.conv(net.add("Hardmax", net.conv("x", 4, 4, (1, 1))), 4, 4)
    onnx.save(net.model(), "m.onnx")
    Path("s.toml").write_text('models = "m.onnx"\ntargets = "mesh2x2"')

    text = sweep("s.toml", "-o", "out").out

    assert "m: The totals are incomplete" in text
    assert "host and back once" in Path("out/results.html").read_text()
    assert rows_of(Path(), "m.onnx")[0]["host_trips"] == 1


def test_models_that_share_a_name_are_told_apart_by_their_folders(sweep):
    for folder in ("nets/small", "nets/large"):
        Path(folder).mkdir(parents=True)
        onnx.save(one_conv().model(), f"{folder}/model.onnx")
    Path("s.toml").write_text('models = ["nets/small/model.onnx", "nets/large/model.onnx"]')

    lines = sweep("s.toml", "-o", "out").out.splitlines()

    assert [line.split()[0] for line in lines[1:3]] == ["small/model", "large/model"]


def test_words_and_positions_can_be_swept(tmp_path):
    (tmp_path / "s.toml").write_text(
        'models = "m.onnx"\n[grid]\nnoc.router = ["paper", "hermes"]\n'
        "dram.positions = [[[1, 1]], [[1, 0], [1, 2]]]"
    )
    (tmp_path / "one.toml").write_text('models = "m"\ngrid.dram.positions = [[1, 0], [1, 2]]')

    many, one = (read_sweep(tmp_path / name)[1] for name in ("s.toml", "one.toml"))

    targets = [load_target(point.target, dict(point.fields)) for point in (*many, *one)]
    assert [(target.noc.router, target.dram.ports) for target in targets] == [
        *((router, ports) for router in ("paper", "hermes") for ports in (1, 2)),
        ("paper", 2),
    ]


def test_a_point_of_the_first_release_keeps_its_fixed_prices_and_is_marked(sweep):
    """Its key is made as that release made it, from the target that its bundle recorded."""
    old = DATA / "format1"
    target = json.loads((old / "bundle/manifest.json").read_text())["target"]
    target["core"]["sram_words"] = 2048
    inputs = [
        Model.read(old / "model.onnx", {}, {}).digest,
        target,
        "best",
        "min-comp",
        False,
        False,
    ]
    key = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:16]
    Path("out/points").mkdir(parents=True)
    stored = shutil.copy(next(old.glob("points/*")), f"out/points/{key}.json")
    shutil.copy(old / "model.onnx", ".")
    Path("target.toml").write_text((old / "target.toml").read_text().partition("[energy]")[0])
    Path("s.toml").write_text(
        'models = "model.onnx"\ntargets = "target.toml"\ngrid.core.sram_words = [2048, 1024]'
    )

    result = sweep("s.toml", "-o", "out")

    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    marks = {(row["core.sram_words"], row["old_prices"]) for row in rows}
    assert "1 stored already, 1 to predict" in result.err
    assert marks == {("2048", "True"), ("1024", "False")}
    assert (
        float(rows[0]["total_energy_pj"])
        == json.loads(Path(stored).read_text())["total"]["energy_pj"]
    )
    assert result.out.count("J*") == 1
    assert "uJ*" in Path("out/results.html").read_text()


@pytest.mark.parametrize("study", ["constant_capacity", "default_sram", "one_core", "scaling"])
def test_the_papers_studies_keep_the_papers_prices(study):
    for point in read_sweep(ROOT / f"benchmarks/sweeps/{study}.toml")[1]:
        energy = load_target(point.target, dict(point.fields)).energy
        assert (energy.idle_pj, energy.sram_load_pj, energy.sram_store_pj) == (148.42, 0.89, 0.46)


@needs_browser
def test_the_page_works_offline_sorts_filters_and_shows_names_as_text(swept):
    rows = rows_of(swept)

    with opened(swept / "out/results.html") as page:
        shown = page.locator("section.model:visible")

        def listed():
            return list(
                map(int, shown.locator("tbody tr:visible td:first-child").all_inner_texts())
            )

        assert shown.locator("h2").inner_text() == "<script>"
        assert listed()[0] == next(row["point"] for row in rows if row["fastest_within_area"])
        page.fill("#area", "")
        shown.get_by_role("button", name="area").click()
        assert listed() == [row["point"] for row in sorted(rows, key=lambda row: row["area_mm2"])]
        page.check("#front")
        assert set(listed()) == {row["point"] for row in rows if row["pareto_with_area"]}
        page.uncheck("#front")
        page.fill("#filter", "mesh3x3 p_of=4 8192")
        assert len(listed()) == 1
        assert shown.locator("pre:visible").inner_text() == (
            "cnnc compile 'nets/<script>.onnx' --target mesh3x3 "
            "--set core.p_of=4 --set core.sram_words=8192"
        )
        page.fill("#filter", "")
        shown.locator("tbody tr").first.click()
        assert "--target mesh2x2" in shown.locator("pre:visible").inner_text()
        page.select_option("#model", label="other")
        assert shown.locator("h2").inner_text() == "other"
        assert page.locator("#failed li").count() == 8
        assert page.locator("script").count() == 1


def test_a_point_of_format_2_still_opens(sweep):
    """Never make this point again: it stands for those that users have stored."""
    (stored,) = Path(shutil.copytree(DATA / "format2/points", "out/points")).iterdir()

    result = sweep(DATA / "format2/sweep.toml", "-o", "out", "--json")

    row, point = json.loads(result.out)["rows"][0], json.loads(stored.read_text())
    assert "1 stored already, 0 to predict" in result.err
    assert (point["format_version"], row["old_prices"]) == (2, False)
    assert row["total_cycles"] == point["total"]["cycles"]
