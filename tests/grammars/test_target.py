import pytest

from grammars.errors import InputError
from grammars.target.file import load_target, parse_overrides, to_toml


@pytest.mark.parametrize(
    ("size", "cores"), [("3x1", 1), ("2x2", 2), ("3x2", 4), ("3x3", 7), ("4x4", 14), ("5x5", 23)]
)
def test_meshes_have_the_papers_core_counts(size, cores):
    assert len(load_target(f"mesh{size}").mesh.core_positions) == cores


def test_fewer_cores_take_the_positions_nearest_the_dram():
    assert load_target("mesh5x5", {"mesh.cores": 4}).mesh.core_positions == (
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
        ("mesh2x1", "core.p_ox=8", "needs three positions"),
        ("mesh1000x1000", "core.p_ox=8", "less than or equal to 32"),
        ("mesh32x32", "core.sram_words=16000000", "past the limit"),
    ],
)
def test_a_bad_target_is_refused_with_its_cause(name, setting, cause):
    with pytest.raises(InputError, match=cause):
        load_target(name, parse_overrides([setting]))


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
