"""What `verify` catches, and what it says about it."""

import json
import re

import numpy as np
import pytest

import cnnc
from cnnc.verification import floats
from cnnc.verification.source import FloatRun
from compiler.frontend import normalise
from compiler.network_passes import quantise
from compiler.operators import rescale
from tests.support.files import edit
from tests.support.models import Net, one_conv, public_case
from tests.support.weightless import save_without_weights

f32 = np.float32


def compiled(net, folder, **options):
    options.setdefault("calibration", net.feed())
    return cnnc.compile(net.model(), "mesh2x2", folder / "bundle", **options).path


def three_layers(batch=1):
    net = Net(x=(batch, 4, 8, 8))
    expanded = net.add("Relu", net.conv("x", 4, 12, (1, 1), name="expand"))
    spread = net.conv(expanded, 12, 12, group=12, pads=[1] * 4, name="spread")
    net.conv(net.batch_norm(spread, 12), 12, 4, (1, 1), name="project")
    return net


def fused(**more):
    return {"layers": [{"name": "expand", "fuse": ["spread", "project"], **more}]}


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize(
    ("prefix", "layer"), [("", "expand"), ("s1_", "spread"), ("s2_", "project")]
)
def test_a_wrong_layer_is_named_inside_a_fused_step(tmp_path, prefix, layer, batch):
    bundle = compiled(three_layers(batch), tmp_path, mapping=fused(batch_part=min(batch, 2)))
    assert cnnc.verify(bundle).passed
    edit(next(bundle.glob("programs/*")), rf"shift={prefix}shift\b", f"shift={prefix}shift + 1")

    result = cnnc.verify(bundle)

    assert [check.at_fault for check in result.layers] == [layer]
    assert f"the first to differ is {layer!r}" in result.failures[0]


def test_only_the_wrong_step_is_blamed(tmp_path):
    bundle = compiled(three_layers(), tmp_path, strategy="paper")
    edit(next(bundle.glob("programs/*spread*")), "shift=shift", "shift=shift + 1")

    result = cnnc.verify(bundle)

    assert [check.name for check in result.layers if check.mismatches] == ["spread"]
    assert re.search("jumps .* at layer 'spread': words differ", result.failures[-1])


def test_a_step_that_writes_nothing_fails_even_where_zeros_are_right(tmp_path):
    net = Net(x=(1, 2, 4, 4))
    net.add("Relu", net.add("Conv", "x", np.zeros((2, 2, 1, 1), f32), f32([-1, -1])))
    bundle = compiled(net, tmp_path)
    edit(next(bundle.glob("programs/*")), r"dma_store .*", "wait")

    assert cnnc.verify(bundle).layers[0].mismatches == 32


def test_the_smallest_change_to_a_weight_is_caught(tmp_path):
    bundle = compiled(three_layers(), tmp_path)
    words = np.fromfile(bundle / "dram.bin", np.int16)
    words[-1] ^= 1
    words.tofile(bundle / "dram.bin")

    assert "'project': its constants in dram.bin" in cnnc.verify(bundle).failures[0]


def test_a_wrong_fold_fails_and_its_fused_layer_is_named(tmp_path, monkeypatch):
    right = rescale._batch_norm
    monkeypatch.setattr(rescale, "_batch_norm", lambda *given: right(*given)[::-1])

    result = cnnc.verify(compiled(three_layers(), tmp_path, mapping=fused()))

    assert not any(check.mismatches for check in result.layers)
    assert "at layer 'spread' (fused into 'expand')" in result.failures[0]


def test_a_wrong_decoding_fails_as_a_misreading(tmp_path, monkeypatch):
    def backwards(tensor, path):
        value = right(tensor, path)
        return value[::-1].copy() if value.shape == (12, 1, 3, 3) else value

    right = normalise.read_tensor
    monkeypatch.setattr(normalise, "read_tensor", backwards)

    result = cnnc.verify(compiled(three_layers(), tmp_path))

    assert re.search("at node 'spread', .* cnnc misreads the file", result.failures[0])


def test_a_saturating_input_is_told_to_calibrate(tmp_path):
    net = three_layers()

    result = cnnc.verify(compiled(net, tmp_path), {"x": 50 * net.feed()["x"]})

    assert not any(check.mismatches for check in result.layers)
    assert re.search("at layer 'expand': values saturate.*--calibration", result.failures[0])


def test_a_tiny_input_is_told_to_calibrate(tmp_path):
    net = Net(x=(1, 4, 8, 8))
    net.add("Conv", "x", net.random(4, 4, 3, 3), name="conv")

    result = cnnc.verify(compiled(net, tmp_path, calibration=None), {"x": net.feed()["x"] / 5000})

    assert re.search("'conv': its values are far smaller.*--calibration", result.failures[0])


def test_a_lost_channel_fails_although_the_whole_output_is_close(tmp_path, monkeypatch):
    net = Net(x=(1, 4, 8, 8))
    large = net.add("Conv", "x", 3000 * net.random(2, 4, 1, 1), name="boxes")
    small = net.add("Conv", "x", 3 * net.random(2, 4, 1, 1) / 10, name="scores")
    net.add("Concat", large, small, axis=1)
    assert cnnc.verify(compiled(net, tmp_path)).passed
    monkeypatch.setattr(quantise, "_FAR_APART", 100)

    result = cnnc.verify(compiled(net, tmp_path))

    assert max(result.output_errors.values()) < 0.001
    assert re.search("channel [23] on axis 1 is lost.* at layer 'scores'", result.failures[0])


def test_a_file_that_nothing_can_run_is_said_to_be_unchecked(tmp_path, monkeypatch):
    monkeypatch.setattr(floats, "run_source", lambda *_: FloatRun({}, None, "it is odd"))

    result = cnnc.verify(compiled(one_conv(), tmp_path))

    assert result.passed
    assert re.match("not checked: .*it is odd", result.notes[0])


def qdq_net():
    net = Net(x=(1, 4, 8, 8))

    def rounded(name):
        grid = f32(0.25), np.int8(3)
        return net.add("DequantizeLinear", net.add("QuantizeLinear", name, *grid), *grid)

    weights = net.rng.integers(-127, 128, (6, 4, 3, 3)).astype(np.int8)
    rounded(net.add("Conv", rounded("x"), net.add("DequantizeLinear", weights, f32(0.002))))
    return net


def test_an_int8_file_is_judged_by_its_reading_with_its_distance_beside_it(tmp_path):
    result = cnnc.verify(compiled(qdq_net(), tmp_path))

    assert result.passed
    assert max(result.output_errors.values()) < 0.002
    assert min(result.int8_distances.values()) > 0.05
    assert re.search("rounds its activations.*without its rounding .* 0.000%", result.notes[0])


def test_a_misread_int8_file_is_not_put_down_to_rounding(tmp_path, monkeypatch):
    def unsigned(tensor, path):
        value = right(tensor, path)
        return np.abs(value) if value.ndim == 4 else value

    right = normalise.read_tensor
    monkeypatch.setattr(normalise, "read_tensor", unsigned)

    assert "cnnc misreads it" in cnnc.verify(compiled(qdq_net(), tmp_path)).failures[0]


def test_the_public_chain_of_int8_layers_passes_and_gives_its_cause(tmp_path):
    case = public_case("faults") / "qdq-chain"
    bundle = cnnc.compile(case / "model.onnx", "mesh2x2", tmp_path, calibration=case / "input.npz")

    result = cnnc.verify(bundle)

    assert result.failures == ()
    assert "the file rounds its activations" in result.notes[0]


@pytest.fixture
def weightless(tmp_path):
    net = Net(x=(2, 4, 6, 6))
    y = net.batch_norm(net.conv("x", 4, 8, pads=[1] * 4), 8)
    y = net.add("PRelu", net.add("HardSwish", y), net.random(8, 1, 1))
    y = net.add("Concat", net.conv(y, 8, 4, (1, 1)), net.add("Mul", y, net.random(6, 6)), axis=1)
    y = net.add("Resize", y, "", "", np.int64([2, 12, 9, 9]), mode="linear")
    y = net.add("Flatten", net.add("MaxPool", y, kernel_shape=[3, 3], strides=[3, 3]))
    y = net.add("LayerNormalization", y, net.random(108), net.random(108))
    net.add("MatMul", y, net.add("Transpose", net.random(5, 108)))
    save_without_weights(net.model(), tmp_path / "m.onnx")
    return cnnc.compile(tmp_path / "m.onnx", "mesh2x2", tmp_path / "bundle").path


def test_a_model_without_weights_is_compared_with_its_own_file_on_seeded_ones(weightless):
    result = cnnc.verify(weightless)

    assert (result.failures, result.notes, result.seeded_weights) == ((), (), True)
    assert 0 < max(result.output_errors.values()) < 0.01


def test_an_edited_shift_shows_through_seeded_scales(weightless):
    edit(weightless / "master.cfg", r" shift=1\b", " shift=2")

    assert cnnc.verify(weightless).layers[0].mismatches


def with_layer(change):
    def damage(bundle):
        data = json.loads((bundle / "layers.json").read_text())
        change(data["layers"][0])
        (bundle / "layers.json").write_text(json.dumps(data))

    return damage


def another_model(name):
    return lambda bundle: (bundle / name).write_bytes(three_layers().model().SerializeToString())


DAMAGE = [
    ("lacks layers.json", lambda bundle: (bundle / "layers.json").unlink()),
    ("lacks source.onnx", lambda bundle: (bundle / "source.onnx").unlink()),
    ("source.onnx is damaged", lambda bundle: (bundle / "source.onnx").write_bytes(b"\xff" * 9)),
    ("source.onnx is not the model", another_model("source.onnx")),
    ("model.onnx is not the model", another_model("model.onnx")),
    ("does not list the layers", with_layer(lambda layer: layer.update(name="other"))),
    ("do not fit", with_layer(lambda layer: layer.update(operator="unknown"))),
    ("do not fit", with_layer(lambda layer: layer["uses"].pop("filters"))),
    ("do not fit", with_layer(lambda layer: layer["uses"].pop("ofmap"))),
    ("do not fit", with_layer(lambda layer: layer["uses"]["ifmap"].__setitem__(1, 10**6))),
    ("do not fit", with_layer(lambda layer: layer["geometry"]["rows"].update(stride=0))),
    ("do not fit", with_layer(lambda layer: layer["geometry"]["rows"].update(out=10**12))),
]


@pytest.mark.parametrize(("cause", "damage"), DAMAGE)
def test_a_damaged_record_gets_a_clear_error(tmp_path, cause, damage):
    bundle = compiled(one_conv(), tmp_path)
    damage(bundle)

    with pytest.raises(cnnc.BundleError, match=cause):
        cnnc.verify(bundle)
