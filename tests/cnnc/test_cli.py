import csv
import json
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import onnx
import pytest

from tests.support.models import MODELS, Net, one_conv, public_case

TINYNET = MODELS / "tinynet.onnx"


def test_predicted_and_measured_json_share_one_shape(cli):
    compiled = json.loads(cli(TINYNET, "--target", "mesh3x2", "--json").out)
    measured = json.loads(cli("simulate", "build/tinynet-mesh3x2", "--json").out)

    for result in (compiled, measured):
        assert result["total"].keys() >= {"macs", "cycles", "seconds", "dram_words", "energy_pj"}
        assert result["layers"][0].keys() >= {
            "name",
            "nodes",
            "macs",
            "active_cores",
            "cycles",
            "dram_words",
            "energy_pj",
        }
        assert result["layers"][0]["nodes"] == ["conv1", "conv1.relu", "pool1"]
        assert result["total"]["seconds"] == result["total"]["cycles"] / 500e6
        assert result["host_nodes"] == ["softmax"]


def test_the_table_fits_100_columns_and_is_plain_text_when_piped(cli):
    name = "/backbone/[bold]stage1/\x1b[31m" + "very.long." * 12
    onnx.save(one_conv((1, 512, 30, 30), 512, name=name).model(), "long.onnx")

    long, usual = cli("long.onnx").out, cli(TINYNET).out

    assert max(map(len, (long + usual).splitlines())) <= 100
    assert "\x1b" not in long + usual
    assert "[bold]" in long
    assert re.search(r"layer +shape +cores +time +MAC +DRAM +energy +limit +cause", usual)
    assert re.search(
        r"not timed.*\n +Softmax .*: softmax\nNext: cnnc simulate build/tinynet-mesh5x5\n$", usual
    )


def test_the_output_opens_with_the_floor_and_three_causes_that_name_layers(cli):
    opening = " ".join(cli(TINYNET, "--strategy", "paper").out.split("\nlayer ")[0].split())

    assert re.search(r"The time is \d+\.\d\dx the floor of [\d.]+ us", opening)
    assert re.findall(r" (\d)\. [A-Z]", opening) == ["1", "2", "3"]
    assert re.search(r"Feature maps go through DRAM.*?% of the time\. Worst in [^.]*conv", opening)
    assert "incomplete" not in opening


def test_a_long_network_shows_its_slowest_steps_unless_all_are_asked_for(cli):
    net, y = Net(x=(1, 2, 4, 4)), "x"
    for number in range(29):
        y = net.conv(y, 2, 2, (1, 1), name=f"light{number}")
    net.conv(y, 2, 64, name="heavy")
    onnx.save(net.model(), "m.onnx")

    brief = cli("m.onnx", "--strategy", "paper", "--target", "mesh2x2", "-o", "b").out
    whole = cli("simulate", "b", "--all").out

    assert re.search(r"12 slowest of 30 steps.*\nlayer .*\nheavy ", brief)
    assert re.search(r"\n18 other steps .*\ntotal ", brief)
    assert re.findall(r"^light(\d+) ", whole, re.MULTILINE) == list(map(str, range(29)))


def test_an_exported_name_is_shown_without_its_repeats_and_selects_its_layer(cli):
    onnx.save(one_conv(name="/stages/stages.3/stages.3.1/mlp/Conv").model(), "m.onnx")

    table = cli("m.onnx", "-o", "b").out
    chosen = json.loads(cli("simulate", "b", "--layer", "stages.3.1/mlp/Conv", "--json").out)

    assert "\nstages.3.1/mlp/Conv " in table
    assert chosen["layers"][0]["name"] == "/stages/stages.3/stages.3.1/mlp/Conv"


def test_a_trip_to_the_host_marks_the_total_as_incomplete(cli):
    net = Net(x=(1, 4, 8, 8))
    net.conv(net.add("Hardmax", net.conv("x", 4, 4, (1, 1))), 4, 4)
    onnx.save(net.model(), "m.onnx")

    text = " ".join(cli("m.onnx").out.split())

    assert "incomplete: the network makes 1 trip to the host and back, for 1 Hardmax (" in text
    assert "total (incomplete)" in text


def test_dump_ir_prints_the_nest_after_each_pass_and_keeps_json_clean(cli):
    result = cli(TINYNET, "--dump-ir", "--json")

    passes = re.findall(r"=== conv2: after (\w+) ===", result.err)
    assert [name for name in passes if name != "skip_preloaded"] == [
        "lower",
        "tile",
        "pad",
        "address",
        "forward",
        "vectorise",
        "allocate",
        "prune",
    ]
    assert json.loads(result.out)["layers"]


def test_run_warns_when_inputs_saturate(cli, tinynet):
    np.save("in.npy", np.full((1, 3, 64, 64), 255, np.uint8))

    result = cli("run", tinynet, "--input", "in.npy", "--output", "out.npz")

    assert result.status == 0
    assert "12288 values saturate in input 'input'" in result.err


def test_verify_shows_the_layer_that_saturates(cli, tinynet):
    np.savez("in.npz", input=np.full((1, 3, 64, 64), 255.0))

    result = cli("verify", tinynet, "--input", "in.npz")

    assert int(re.search(r"conv1 +yes +[\d.]+% +(\d+)", result.out)[1]) >= 12288


def test_targets_lists_the_meshes_and_prints_one_as_toml(cli):
    assert re.search(r"mesh4x4 +14 +1792", cli("targets").out)
    assert tomllib.loads(cli("targets", "mesh4x4").out)["energy"]["mac_pj"] == 6.42


def test_traffic_gives_latency_and_accepted_rate(cli):
    result = json.loads(cli("traffic", "--rate", 0.01, "--cycles", 400_000, "--json").out)

    assert result["mean_latency"] == pytest.approx(1 + 5 * 4.2 + 39, rel=0.03)
    assert result["accepted_rate"] == pytest.approx(0.01, rel=0.1)


def test_traffic_replays_a_list_of_packets_in_the_order_of_its_rows(cli):
    Path("p.csv").write_text("created,src_x,src_y,dst_x,dst_y,flits\n500,0,0,2,0,9\n0,0,0,2,0,9\n")

    late, early = json.loads(cli("traffic", "--packets", "p.csv", "--json").out)["arrived"]

    assert late - early == 500
    assert f"all have arrived by cycle {late}" in cli("traffic", "--packets", "p.csv").out


def test_traffic_on_the_hermes_router_gives_the_cycles_of_its_rtl(cli):
    file = public_case("hermes") / "4x3-hotspot-0.4.csv"
    machine = ("--target", "mesh4x3", "--set", "noc.router=hermes")

    result = json.loads(cli("traffic", *machine, "--packets", file, "--json").out)

    rows = csv.DictReader(file.read_text().splitlines())
    assert result["arrived"] == [int(row["arrived"]) for row in rows]


def test_a_misspelt_command_or_layer_gets_a_suggestion(cli, tinynet):
    assert "did you mean 'simulate'" in cli("simulat", tinynet).err
    assert "did you mean 'depthwise'" in cli("simulate", tinynet, "--layer", "depthwize").err


def test_help_has_examples_and_loads_no_heavy_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cnnc", "--help"], capture_output=True, text=True
    )

    assert "cnnc model.onnx --target mesh5x5" in result.stdout
    assert not re.search(r"\b(numpy|onnx|numba|pulp|pydantic)$", result.stderr, re.MULTILINE)


def test_ctrl_c_stops_a_long_simulation(tinynet):
    program = tinynet / "programs/0000_conv1.asip"
    program.write_text(
        program.read_text() + "for i in 0 .. 2000000000 {\nfor j in 0 .. 999 {\n}\n}\n"
    )
    # A shell's background jobs inherit an ignored Ctrl-C.
    announce = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    announce += "import cnnc.cli, runtime_sim.step as step; real = step.run\n"
    announce += "step.run = lambda *state: (real(*state), print(flush=True))[0]; cnnc.cli.main()"
    command = [sys.executable, "-c", announce, "simulate", tinynet, "--max-cycles", str(10**12)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=120)

    assert process.returncode == 130
    assert "Traceback" not in errors


def test_the_heading_names_the_fields_that_differ_from_the_preset(cli):
    onnx.save(one_conv().model(), "m.onnx")

    plain = cli("m.onnx")
    wider = cli("m.onnx", "--set", "dram.bits_per_cycle=128", "--set", "core.p_of=8")

    assert plain.out.splitlines()[1].startswith("Area 15.6 mm2: SRAM")
    assert wider.out.splitlines()[1] == "With dram.bits_per_cycle=128"
    assert "gains nothing" in wider.err


def test_bad_usage_is_one_json_object_too(cli):
    result = cli(TINYNET, "--bogus", "--json")

    assert (result.status, json.loads(result.out)["error"]) == (2, "bad usage")


def test_an_npy_output_is_one_plain_array_or_is_refused(cli):
    net = Net(x=(1, 4, 8, 8))
    outputs = [net.conv("x", 4, 2), net.conv("x", 4, 3)]
    np.save("x.npy", net.feed()["x"])
    for name, count in (("one", 1), ("two", 2)):
        onnx.save(net.model(*outputs[:count]), "m.onnx")
        cli("m.onnx", "-o", name)

    assert cli("run", "one", "--input", "x.npy", "--output", "y.npy").status == 0
    assert "2 outputs" in cli("run", "two", "--input", "x.npy", "--output", "y.npy").err
    assert np.load("y.npy").shape == (1, 2, 6, 6)


@pytest.mark.parametrize(
    ("array", "advice"),
    [
        (np.ones((1, 3, 32, 32)), "resize it"),
        (np.ones((1, 64, 3, 64)), "transpose"),
        (np.random.default_rng(0).integers(0, 256, (1, 3, 64, 64)), "--calibration"),
    ],
)
def test_an_image_in_the_wrong_form_gets_the_advice_that_fits(cli, tinynet, array, advice):
    np.save("x.npy", array)

    result = cli("verify", tinynet, "--input", "x.npy")

    assert result.status != 0
    assert advice in result.err


def test_targets_compile_and_simulate_give_one_area_whose_parts_add_up(cli):
    onnx.save(one_conv().model(), "m.onnx")

    results = [
        json.loads(cli(*command.split(), "--json").out)
        for command in ("targets mesh2x2", "m.onnx --target mesh2x2 -o b", "simulate b")
    ]

    assert len({result["area_mm2"] for result in results}) == 1
    assert results[2]["area_mm2_by"].keys() == {"sram", "mac", "routers", "dram"}
    assert sum(results[2]["area_mm2_by"].values()) == pytest.approx(results[2]["area_mm2"])
    assert f"{results[0]['area_mm2']:.2f}" in cli("targets").out
