import json
from pathlib import Path

import pytest

from grammars.errors import InputError
from grammars.target.area import area_of
from grammars.target.file import (
    as_released,
    changed_settings,
    load_target,
    parse_overrides,
    to_toml,
)

RELEASED = Path(__file__).parents[1] / "data" / "format1"


@pytest.mark.parametrize(
    ("size", "cores"), [("3x1", 1), ("2x2", 2), ("3x2", 4), ("3x3", 7), ("4x4", 14), ("5x5", 23)]
)
def test_meshes_have_the_papers_core_counts(size, cores):
    assert len(load_target(f"mesh{size}").core_positions) == cores


def test_fewer_cores_take_the_positions_nearest_the_dram():
    assert load_target("mesh5x5", {"mesh.cores": 4}).core_positions == (
        (2, 1),
        (1, 2),
        (3, 2),
        (2, 3),
    )


def test_a_printed_target_reads_back_and_its_derived_fields_still_follow(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(to_toml(load_target("mesh4x4", {"noc.peer_access": True})))

    wide = load_target(path, {"core.p_ox": 32})

    assert (
        load_target(path).model_dump()
        == load_target("mesh4x4", {"noc.peer_access": True}).model_dump()
    )
    assert (wide.core.sram_words, wide.core.clock_mhz, wide.clock_ratio) == (131072, 400, 2.5)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_target_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "mine.toml"
    path.write_text(
        "# größer\n[mesh]\nwidth = 4\n[energy]\nmac_pj = 3\n", encoding, newline=newline
    )

    target = load_target(path)

    assert (target.mesh.width, target.energy.mac_pj) == (4, 3.0)


@pytest.mark.parametrize(
    ("name", "setting", "cause"),
    [
        ("mesh5x", "core.p_ox=8", "did you mean 'mesh5x5'"),
        ("gone.toml", "core.p_ox=8", "cannot read gone.toml"),
        ("mesh5x5", "noc.packet_flit=9", "did you mean 'noc.packet_flits'"),
        ("mesh5x5", "p_ox=8", "did you mean 'core.p_ox'"),
        ("mesh5x5", "core.p_ox", "cannot read the setting"),
        ("mesh5x5", "core.p_ox=0", "core.p_ox: .* greater than or equal to 1, not 0"),
        ("mesh5x5", "core.p_ox=2.5", "core.p_ox: .* integer"),
        ("mesh5x5", "energy.mac_pj=nan", "finite"),
        ("mesh5x5", "mesh.cores=24", "24 cores do not fit the 23"),
        ("mesh5x5", "dram.positions=[[5,1]]", r"\[5, 1\] is off the mesh"),
        ("mesh5x5", "dram.positions=[[1,1],[1,1]]", "taken by another port"),
        ("mesh5x5", "dram.positions=[[0,0]]", "taken by the master"),
        ("mesh5x5", "dram.positions=[1,2,3]", "expected a list of"),
        ("mesh5x5", "dram.positions=[]", "expected a list of"),
        ("mesh5x5", "dram.positions=centre", "a list such as"),
        ("mesh3x1", "dram.positions=[[1,0],[2,0]]", "leave no core"),
        ("mesh2x2", "dram.ports=3", "leave no core"),
        ("mesh5x5", "dram.ports=3 dram.positions=[[1,1]]", "positions lists 1"),
        ("mesh5x5", "dram.ports=2 mesh.cores=23", "23 cores do not fit the 22"),
        ("mesh5x5", "noc.router=hermez", "'paper' or 'hermes'"),
        ("mesh2x1", "core.p_ox=8", "needs three positions"),
        ("mesh1000x1000", "core.p_ox=8", "less than or equal to 32"),
        ("mesh32x32", "core.sram_words=16000000", "past the limit"),
    ],
)
def test_a_bad_target_is_refused_with_its_cause(name, setting, cause):
    with pytest.raises(InputError, match=cause):
        load_target(name, parse_overrides(setting.split()))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "describes no target"),
        ("[mesh\n", "line 1"),
        ("format_version = 2\n", "upgrade cnnc"),
        ("[core]\np_oxx = 1\n", "'core.p_ox'"),
    ],
)
def test_a_bad_target_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)

    with pytest.raises(InputError, match=cause):
        load_target(tmp_path / "mine.toml")


@pytest.mark.parametrize("size", ["5x5", "8x8", "7x4", "4x6"])
@pytest.mark.parametrize("ports", [2, 3, 4])
def test_each_port_has_its_own_row_and_column_and_takes_a_cores_place(size, ports):
    target = load_target(f"mesh{size}", {"dram.ports": ports})
    everyone = [(0, 0), *target.dram_positions, *target.core_positions]

    assert [len(set(axis)) for axis in zip(*target.dram_positions, strict=True)] == [ports] * 2
    assert len(everyone) == len(set(everyone)) == target.mesh.width * target.mesh.height
    assert target.dram_words_per_cycle == 8 * ports


def test_ports_fit_a_mesh_that_they_nearly_fill():
    target = load_target("mesh3x2", {"dram.ports": 4})

    assert len({(0, 0), *target.dram_positions, *target.core_positions}) == 6


@pytest.mark.parametrize("text", ["[[1,2],[3,0]]", "(1, 2), (3, 0)", "[(1,2),(3,0)]"])
def test_positions_and_a_router_read_back_from_settings_and_from_a_file(tmp_path, text):
    target = load_target(
        "mesh4x3", parse_overrides([f"dram.positions={text}", "noc.router=hermes"])
    )
    (tmp_path / "mine.toml").write_text(to_toml(target))

    assert changed_settings(target) == [
        "noc.router=hermes",
        "dram.ports=2",
        "dram.positions=[[1,2],[3,0]]",
    ]
    assert load_target(tmp_path / "mine.toml").model_dump() == target.model_dump()


def test_prices_follow_the_core_unless_they_are_set_or_listed():
    paper, large = load_target("mesh5x5"), {"core.sram_words": 4 * 65536}
    follows = load_target("mesh5x5", large | {"energy.sram_store_pj": 2.0}).energy

    assert (paper.energy.idle_pj, paper.energy.sram_load_pj) == (148.42, 0.89)
    assert follows.sram_load_pj == pytest.approx(0.89 * 0.2358 / 0.1012, abs=1e-4)
    assert follows.idle_pj == pytest.approx(148.42 * (0.8693 + 0.356) / (0.236 + 0.356))
    assert follows.sram_store_pj == 2.0
    assert load_target(RELEASED / "target.toml", large).energy.idle_pj == 148.42


def test_the_area_of_a_small_machine_is_that_counted_by_hand():
    area = area_of(load_target("mesh3x2", {"dram.ports": 2}))
    parts = [3 * 0.236, 3 * (0.1 + 0.256), 6 * (5120 * 3e-6 + 0.0064), 2 * (0.5 + 0.96)]

    assert [area.sram, area.mac, area.routers, area.dram] == pytest.approx(parts)
    assert area.total == pytest.approx(sum(parts))


def test_a_released_target_dumps_as_it_did_unless_a_new_field_changes_its_results():
    stored = json.loads((RELEASED / "bundle" / "manifest.json").read_text())["target"]
    path = RELEASED / "target.toml"

    assert json.dumps(as_released(load_target(path, {"area.mac_mm2": 1}))) == json.dumps(stored)
    assert as_released(load_target(path, {"dram.positions": [[2, 0]]})) is None
    assert as_released(load_target(path, {"noc.reads_in_flight": 2})) is None
