import json

import pytest

import cnnc
from tests.support.models import MODELS, Net, one_conv

TINYNET = MODELS / "tinynet.onnx"
CHOICES = ("name", "cores", "tile", "slices", "slice_size", "layout", "stays", "forward")


def choices_in(bundle):
    layers = json.loads((bundle.path / "mapping.json").read_text())["layers"]
    return {layer["name"]: {key: layer[key] for key in CHOICES if key in layer} for layer in layers}


@pytest.mark.parametrize(
    "options", [{"strategy": "paper"}, {"overrides": {"noc.peer_access": True}}]
)
def test_an_edited_mapping_file_is_followed_to_the_letter(tmp_path, options):
    first = cnnc.compile(TINYNET, "mesh3x3", tmp_path / "first", **options)
    edited = json.loads((first.path / "mapping.json").read_text())
    next(layer for layer in edited["layers"] if layer["name"] == "conv2")["tile"]["out_width"] = 5
    (tmp_path / "mine.json").write_text(json.dumps(edited), "utf-8-sig")

    second = cnnc.compile(
        TINYNET, "mesh3x3", tmp_path / "second", mapping=tmp_path / "mine.json", **options
    )

    expected = choices_in(first)
    expected["conv2"]["tile"]["out_width"] = 5
    assert expected.items() <= choices_in(second).items()
    assert cnnc.verify(second).passed


@pytest.mark.parametrize("strategy", ["paper", "best"])
def test_pinning_the_cores_of_one_layer_leaves_the_rest_to_the_compiler(tmp_path, strategy):
    pins = {"layers": [{"name": "conv2", "cores": 5}, {"name": "pool1", "cores": 1}]}

    bundle = cnnc.compile(TINYNET, "mesh3x3", tmp_path, strategy=strategy, mapping=pins)

    cores = {layer.name: layer.active_cores for layer in cnnc.simulate(bundle).layers}
    assert (cores["conv2"], cores["pool1"]) == (5, 1)
    assert cores["conv3"] > 1


@pytest.mark.parametrize(
    ("strategy", "pin", "cause"),
    [
        ("best", {"name": "conw"}, "(?s)'conw', which is no layer.*did you mean 'conv'"),
        ("best", {"tiles": {}}, "did you mean 'tile'"),
        ("best", {"tile": {"out_width": 0}}, "tile.out_width: .* greater than or equal to 1"),
        ("best", {"cores": 8}, "asks for 8 cores, and the target has 7"),
        ("best", {"slices": {"rows": 4, "columns": 2}}, "need 8 cores"),
        ("best", {"cores": 4, "slices": {"rows": 3}}, "exactly 4 cores"),
        (
            "best",
            {"slices": {"rows": 2}, "tile": {"out_rows": 16}},
            "tile.out_rows is 16, but its slice has only 15",
        ),
        (
            "best",
            {"tile": {"out_channels": 16, "out_rows": 30}},
            r"needs \d+ words of SRAM, and a core has 400",
        ),
        ("best", {"layout": "flat"}, "no flat layout"),
        ("best", {"forward": ["ifmap"]}, "needs noc.peer_access"),
        ("best", {"stays": "inputs", "tile": {"in_channels": 2}}, "all input channels"),
        ("best", {"slice_size": {"out_width": 4}}, "has no 'slice_size'"),
        ("paper", {"slices": {"rows": 2}}, "has no 'slices'"),
        ("paper", {"tile": {"in_channels": 5}}, "tile.in_channels is 5, and can be at most 4"),
        ("paper", {"tile": {"out_channels": 16, "out_width": 30}}, "words of SRAM"),
        ("paper", {"cores": 5}, "fewer slices than the 5 cores"),
    ],
)
def test_a_pin_that_cannot_work_is_refused_with_the_constraint(tmp_path, strategy, pin, cause):
    model, mapping = one_conv((1, 4, 32, 32), 16).model(), {"layers": [{"name": "conv", **pin}]}

    with pytest.raises(cnnc.CnncError, match=cause):
        cnnc.compile(
            model,
            "mesh3x3",
            tmp_path,
            strategy=strategy,
            overrides={"core.sram_words": 400},
            mapping=mapping,
        )


def test_a_pin_that_suits_only_the_fused_step_is_taken(tmp_path):
    net = Net(x=(1, 16, 14, 14))
    net.add("MaxPool", net.conv("x", 16, 16, pads=[1] * 4), kernel_shape=[2, 2], strides=[2, 2])
    pin = {"name": "conv0", "slices": {"rows": 2}, "tile": {"out_rows": 8}}  # alone: 7 rows each

    bundle = cnnc.compile(net.model(), "mesh3x2", tmp_path, mapping={"layers": [pin]})

    assert [layer.nodes for layer in cnnc.verify(bundle).measured.layers] == [("conv0", "maxpool1")]
