import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cnnc
from backends import emit
from grammars.bundle.folder import read_bundle
from grammars.languages.packets import decode
from tests.support.files import files_of
from tests.support.models import MODELS, ROOT, one_conv

HOSTILE = '../*/ "??/\n#error }\\\x00 <script>卷积'


def test_master_bin_decodes_to_master_cfg(tinynet):
    contents = read_bundle(tinynet)
    signatures = {name: program.params for name, program in contents.programs.items()}

    assert (
        decode((tinynet / "master.bin").read_bytes(), signatures, contents.manifest.target)
        == contents.configs
    )


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_the_header_compiles_and_holds_the_flits_and_the_name_as_text(tmp_path):
    bundle = cnnc.compile(one_conv(name=HOSTILE).model(), "mesh3x2", tmp_path / "bundle").path
    name = HOSTILE.encode()
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "bundle/master_config.h"\n'
        "int main(void) { fwrite(cnnc_flits, sizeof cnnc_flits, 1, stdout);"
        f" fwrite(cnnc_steps[0].name, {len(name)}, 1, stdout); return 0; }}"
    )
    gcc = ["gcc", "-Wall", "-Wextra", "-Werror", "-std=c99", "-pedantic"]

    subprocess.run([*gcc, "-fsyntax-only", "-x", "c", bundle / "master_config.h"], check=True)
    subprocess.run([*gcc, "main.c", "-o", "main"], cwd=tmp_path, check=True)

    assert (
        subprocess.check_output([tmp_path / "main"]) == (bundle / "master.bin").read_bytes() + name
    )


def test_a_hostile_node_name_stays_text_in_programs_and_file_names(tmp_path):
    bundle = cnnc.compile(one_conv(name=HOSTILE).model(), "mesh3x1", tmp_path)

    assert [path.name for path in (tmp_path / "programs").iterdir()] == ["0000_error_script.asip"]
    assert cnnc.simulate(bundle).layers[0].name == HOSTILE


@pytest.mark.parametrize("strategy", ["paper", "best"])
def test_the_same_inputs_give_the_same_bytes_in_any_process(tmp_path, strategy):
    for seed in "12":
        command = [
            sys.executable,
            "-m",
            "cnnc",
            MODELS / "tinynet.onnx",
            "--strategy",
            strategy,
            "--set",
            "noc.peer_access=true",
        ]
        subprocess.run(
            [*command, "-o", tmp_path / seed],
            env=os.environ | {"PYTHONHASHSEED": seed},
            check=True,
            capture_output=True,
        )

    assert files_of(tmp_path / "1") == files_of(tmp_path / "2")


def test_a_programs_length_does_not_grow_with_its_trip_counts(tmp_path):
    def lines(shape):
        pin = {"name": "conv", "tile": {"out_channels": 8, "in_channels": 4, "out_width": 16}}
        cnnc.compile(
            one_conv(shape, shape[1]).model(),
            "mesh3x1",
            tmp_path,
            strategy="paper",
            mapping={"layers": [pin]},
        )
        return (tmp_path / "programs/0000_conv.asip").read_text().count("\n")

    assert lines((1, 16, 34, 34)) == lines((1, 64, 130, 130))


def test_compiling_again_replaces_cnncs_files_and_keeps_the_users(tinynet):
    mine = {Path("notes.txt"): b"a", Path("programs/mine.asip"): b"wait"}
    for name, data in mine.items():
        (tinynet / name).write_bytes(data)

    cnnc.compile(one_conv().model(), "mesh3x1", tinynet)

    listed = json.loads((tinynet / "manifest.json").read_text())["files"]
    assert files_of(tinynet).keys() == {*map(Path, listed), *mine}
    assert mine.items() <= files_of(tinynet).items()


@pytest.mark.parametrize("name", ["model.onnx", "manifest.json", "programs"])
def test_a_users_file_with_a_bundles_name_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")

    with pytest.raises(cnnc.BundleError, match="choose another folder"):
        cnnc.compile(one_conv().model(), "mesh3x1", tmp_path)

    assert files_of(tmp_path) == {Path(name): b"mine"}


def test_a_full_disk_leaves_the_earlier_bundle_whole(tinynet, monkeypatch):
    def fill_the_disk(*_):
        yield np.zeros(4, np.int16)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = files_of(tinynet)
    monkeypatch.setattr(emit, "layer_image", fill_the_disk)

    with pytest.raises(cnnc.BundleError, match="No space left"):
        cnnc.compile(one_conv().model(), "mesh3x1", tinynet)

    assert files_of(tinynet) == before


KILLED_WHILE_WRITING = """
import os, pathlib, sys, cnnc
from tests.support.models import one_conv
method, calls = sys.argv[2], iter(range(int(sys.argv[3]), -1, -1))
real = getattr(pathlib.Path, method)
setattr(pathlib.Path, method, lambda *args: real(*args) if next(calls) else os.kill(os.getpid(), 9))
cnnc.compile(one_conv().model(), "mesh3x1", sys.argv[1])
"""


@pytest.mark.parametrize(
    ("method", "survives", "first_layer"), [("rename", 0, "conv1"), ("replace", 3, "conv")]
)
def test_a_kill_leaves_one_whole_bundle_and_the_next_compile_tidies_up(
    tinynet, method, survives, first_layer
):
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_WHILE_WRITING, tinynet, method, str(survives)], cwd=ROOT
    )

    result = cnnc.verify(tinynet)
    assert (killed.returncode, result.passed, result.layers[0].name) == (-9, True, first_layer)
    cnnc.compile(one_conv().model(), "mesh3x1", tinynet)
    assert not list(tinynet.glob(".*"))
    assert len(list(tinynet.glob("programs/*"))) == 1
