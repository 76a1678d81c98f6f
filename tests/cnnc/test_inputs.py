"""Each form of input against the clean one: an .npz of floats, named after the input."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from PIL import Image

import cnnc
from cnnc.inputs.pixels import Scaling
from cnnc.inputs.samples import read_samples
from grammars.bundle.manifest import Port
from tests.support.files import files_of
from tests.support.models import Net, distance, one_conv, onnx_runtime, public_case

MEAN, STD = (120.0, 110.0, 100.0), (64.0, 32.0, 16.0)
SCALED = ("--mean", "120,110,100", "--std", "64,32,16")
PIXELS = np.random.default_rng(0).integers(0, 256, (3, 6, 8, 3), np.uint8)
CLEAN = ((PIXELS - MEAN) / STD).transpose(0, 3, 1, 2).astype(np.float32)


def port(*shape, name="x", dtype="float32"):
    return Port(name=name, shape=shape, dtype=dtype)


def folder_of(save, samples, suffix):
    """Written last to first, beside what else such folders hold."""
    Path("in").mkdir()
    for name, sample in reversed(list(zip("abc", samples, strict=True))):
        save(sample, f"in/{name}{suffix}")
    Path("in/labels.txt").write_text("cat")
    Path(f"in/._a{suffix}").write_text("a Mac's metadata")
    return ["in"]


def archive(*arrays, **named):
    np.savez("in.npz", *arrays, **named)
    return ["in.npz"]


def save_image(pixels, path, **options):
    Image.fromarray(pixels).save(path, **options)


def save_with_alpha(pixels, path):
    save_image(np.dstack([pixels, np.full(pixels.shape[:2], 200, np.uint8)]), path)


def save_on_its_side(pixels, path):
    exif = Image.Exif()
    exif[0x0112] = 6  # to be turned clockwise
    save_image(np.rot90(pixels), path, exif=exif)


def save_in_a_class_folder(pixels, path):
    Path(path).with_suffix("").mkdir()
    save_image(pixels, Path(path).with_suffix("") / "0.png")


def save_array(array, path):
    np.save(path, array)


def save_proto(array, path):
    onnx.save_tensor(numpy_helper.from_array(array), path)


FORMS = {
    "png": lambda: [*folder_of(save_image, PIXELS, ".png"), *SCALED],
    "capitals": lambda: [*folder_of(save_image, PIXELS, ".BMP"), *SCALED],
    "alpha": lambda: [*folder_of(save_with_alpha, PIXELS, ".png"), *SCALED],
    "exif": lambda: [*folder_of(save_on_its_side, PIXELS, ".png"), *SCALED],
    "classes": lambda: [*folder_of(save_in_a_class_folder, PIXELS, ".png"), *SCALED],
    "npy": lambda: folder_of(save_array, CLEAN, ".npy"),
    "npy with batch": lambda: folder_of(save_array, CLEAN[:, None], ".npy"),
    "pb": lambda: folder_of(save_proto, CLEAN, ".pb"),
    "pb with batch": lambda: folder_of(save_proto, CLEAN[:, None], ".pb"),
    "unnamed": lambda: archive(CLEAN),
    "labels": lambda: archive(x=CLEAN, labels=["cat", "dog", "eel"]),
    "other names": lambda: archive(labels=[1, 2, 3], images=CLEAN),
    "channels last": lambda: archive(x=CLEAN.transpose(0, 2, 3, 1)),
    "integer pixels": lambda: [*archive(x=PIXELS), *SCALED],
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    onnx.save(one_conv((1, 3, 6, 8)).model(), folder / "m.onnx")
    cnnc.compile(folder / "m.onnx", "mesh2x2", folder / "bundle", calibration={"x": CLEAN})
    return folder


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_bundle_and_outputs(cli, clean, form):
    given = FORMS[form]()

    cli(clean / "m.onnx", "--target", "mesh2x2", "-o", "b", "--calibration", *given)
    cli("run", "b", "--output", "y.npy", "--input", *given)

    assert files_of("b") == files_of(clean / "bundle")
    one_by_one = [cnnc.run("b", {"x": sample[None]})["conv0"][0] for sample in CLEAN]
    assert np.array_equal(np.load("y.npy"), one_by_one)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [(np.uint8(51), 0.2), (np.uint16(51 * 257), 0.2), (np.array([255, 0, 0], np.uint8), None)],
    ids=["grey", "16-bit grey", "red"],
)
@pytest.mark.parametrize("shape", [(1, 3, 5, 7), (1, 5, 7, 3), (1, 1, 5, 7), (1, 5, 7)])
def test_one_image_is_resized_to_the_inputs_size_and_channels(tmp_path, stored, expected, shape):
    save_image(np.full((30, 20, *stored.shape), stored), tmp_path / "a.png")

    (sample,) = read_samples(tmp_path / "a.png", [port(*shape)], Scaling(0, 255)).values()

    red = (
        np.reshape([1, 0, 0], [size if size == 3 else 1 for size in shape])
        if 3 in shape
        else 76 / 255
    )
    assert sample.shape == shape
    assert np.allclose(sample, red if expected is None else expected)


def png_header(side):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("b.png", png_header(8), "b.png is damaged"),
        ("b.jpg", b"<html>", "b.jpg is damaged, or is not an image"),
        ("b.png", png_header(10_000), "b.png is past the limit"),
        ("b.png", png_header(100_000), "b.png is past the limit"),
        ("b.npy", b"", "both images and arrays"),
    ],
    ids=["cut short", "no image", "large", "huge", "mixed"],
)
def test_a_bad_file_in_a_folder_is_named(cli, clean, name, content, cause):
    folder_of(save_image, PIXELS, ".png")
    Path("in", name).write_bytes(content)

    result = cli("verify", clean / "bundle", "--input", "in", *SCALED)

    assert (result.status, cause in result.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("a.png", "images need --mean and --std"),
        ("a.png --mean 1,2 --std 1", "--mean has 2 numbers"),
        ("a.png --mean 0 --std 0", "above 0"),
        ("a.png --mean red", "cannot read --mean"),
        ("a.png --std 255", "assuming --mean 0"),
        ("a.png --mean 0.5 --std 0.25", "look made for pixels from 0 to 1"),
        ("floats.npy --mean 0 --std 255", "these are neither"),
        ("pixels.npy", "have channels last"),
        ("pixels.npy", "taken as they are"),
        ("twins.npz", "cannot tell which array"),
        ("junk.pb", "not an ONNX tensor"),
        ("empty", "holds no images or arrays"),
    ],
)
def test_what_is_unclear_is_said_or_asked_for(cli, clean, arguments, said):
    save_image(PIXELS[0], "a.png")
    np.save("floats.npy", CLEAN)
    np.save("pixels.npy", PIXELS)
    np.savez("twins.npz", train=CLEAN, test=CLEAN)
    Path("junk.pb").write_text("junk")
    Path("empty").mkdir()

    result = cli("run", clean / "bundle", "--output", "y.npy", "--input", *arguments.split())

    assert said in result.err


def test_run_fills_a_short_last_batch_and_gives_an_output_for_each_sample(tmp_path):
    model = one_conv((2, 3, 6, 8)).model()
    bundle = cnnc.compile(model, "mesh2x2", tmp_path, calibration={"x": CLEAN})

    outputs = cnnc.run(bundle, {"x": CLEAN})["conv0"]

    expected = onnx_runtime(one_conv((3, 3, 6, 8)).model(), {"x": CLEAN})["conv0"]
    assert distance(outputs, expected) < 0.001


def test_run_warns_once_however_many_samples_saturate(cli, clean):
    np.save("x.npy", 100 * CLEAN)

    result = cli("run", clean / "bundle", "--input", "x.npy", "--output", "y.npy")

    assert result.err.count("saturate") == 1


def test_verify_checks_every_sample(cli, clean):
    np.save("good.npy", CLEAN)
    np.save("bad.npy", CLEAN * np.reshape([1, 100, 1], (3, 1, 1, 1)))

    good, bad = (cli("verify", clean / "bundle", "--input", f) for f in ("good.npy", "bad.npy"))

    assert (good.status, bad.status) == (0, 1)
    assert "batch 2 of 3 is the first to fail" in bad.err


def test_onnx_test_folders_feed_several_inputs_by_number(tmp_path):
    for number in range(2):
        (folder := tmp_path / f"test_data_set_{number}").mkdir()
        for name, value in (("input_0", number), ("input_1", 5 + number), ("output_0", 9)):
            save_proto(np.full((1, 2), value, np.float32), folder / f"{name}.pb")

    samples = read_samples(tmp_path, [port(1, 2, name="b"), port(1, 2, name="a")], Scaling())

    assert samples["b"].tolist() == [[0, 0], [1, 1]]
    assert samples["a"].tolist() == [[5, 5], [6, 6]]


def test_mnist_calibrates_and_runs_on_its_own_folder(cli):
    case = public_case("mnist")

    cli(case / "model.onnx", "-o", "b", "--calibration", case, "--input-shape", "1x1x28x28")
    result = cli("run", "b", "--input", case, "--output", "y.npy", "--json")

    expected = [numpy_helper.to_array(onnx.load_tensor(case / f"output_{n}.pb")) for n in range(3)]
    assert distance(np.load("y.npy"), np.concatenate(expected)) < 0.01
    assert json.loads(result.out)["files"] == [str(case / f"input_{n}.pb") for n in range(3)]


def test_a_shape_needs_no_name_if_the_other_inputs_are_weights(cli):
    model = one_conv((1, 4, "h", "w")).model()
    for tensor in model.graph.initializer:
        value = helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
        model.graph.input.append(value)
    del model.graph.initializer[:]
    onnx.save(model, "m.onnx")

    result = cli("m.onnx", "--input-shape", "1x4x5x6", "--json")

    assert json.loads(result.out)["total"]["macs"] == 8 * 4 * 9 * 3 * 4


def test_a_shape_without_a_name_is_refused_for_two_inputs():
    net = Net(a=(1, 4, 8, 8), b=(1, 4, 8, 8))
    net.conv(net.add("Add", "a", "b"), 4, 4)

    with pytest.raises(cnnc.InputError, match="there are 2: a, b"):
        cnnc.compile(net.model(), input_shapes=(2, 4, 8, 8))


@pytest.mark.parametrize(("text", "words"), [("64Ki", 65536), ("1.5 ki", 1536), ("1Mi", 1048576)])
def test_a_size_may_have_a_binary_prefix(cli, text, words):
    shown = cli("targets", "mesh2x2", "--set", f"core.sram_words={text}", "--json")
    cnnc.compile(one_conv().model(), "mesh2x2", "b", overrides={"core.sram_words": text})

    assert json.loads(shown.out)["core"]["sram_words"] == words
    assert json.loads(Path("b/manifest.json").read_text())["target"]["core"]["sram_words"] == words


@pytest.mark.parametrize("text", ["64k", "64KiB", "0.1Ki"])
def test_a_size_that_could_mean_two_things_is_refused(cli, text):
    assert "such as 65536 or 64Ki" in cli("targets", "--set", f"core.sram_words={text}").err


def steered_by_a_scalar():
    """A convolution with 8 filters if `wide` is true, and else with 2."""
    net = Net(x=(1, 4, "h", "w"))
    net.conv("x", 4, 8), net.conv("x", 4, 2)
    branches = {
        name: helper.make_graph(
            [node], name, [], [helper.make_empty_tensor_value_info(*node.output)]
        )
        for name, node in zip(("then_branch", "else_branch"), net.nodes, strict=True)
    }
    net.nodes = [helper.make_node("If", ["wide"], ["y"], **branches)]
    model = net.model()
    model.graph.input.append(helper.make_tensor_value_info("wide", onnx.TensorProto.BOOL, ()))
    return model


@pytest.mark.parametrize(("value", "filters"), [("True", 8), ("0", 2)])
def test_an_input_value_picks_the_branch_that_is_compiled(cli, value, filters):
    onnx.save(steered_by_a_scalar(), "m.onnx")

    result = cli("m.onnx", "--input-value", f"wide={value}", "--input-shape", "1x4x5x5", "--json")

    assert json.loads(result.out)["total"]["macs"] == filters * 4 * 9 * 9


def test_a_sweep_keys_its_points_by_the_input_values(cli):
    onnx.save(steered_by_a_scalar(), "m.onnx")
    text = (
        'models = "m.onnx"\ninput_shapes.x = [1, 4, 5, 5]\ninput_values = {{ wide = {}, sr = 1 }}'
    )

    for value, filters in (("true", 8), ("false", 2)):
        Path("s.toml").write_text(text.format(value))
        (row,) = json.loads(cli("sweep", "s.toml", "--json").out)["rows"]

        assert row["macs"] == filters * 4 * 9 * 9
        assert f"x=1x4x5x5 --input-value wide={value}<" in Path("build/s/results.html").read_text()


@pytest.mark.parametrize("setting", ["16000", "sr=fast", "sr="])
def test_an_input_value_that_cannot_be_read_shows_the_form(cli, setting):
    assert "write NAME=VALUE" in cli("m.onnx", "--input-value", setting).err
