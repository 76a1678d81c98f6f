import numpy as np
import onnx
import pytest

from cnnc.verification.source import run_source
from compiler.frontend.normalise import normalise
from grammars.errors import InputError

BRANCHES = onnx.parser.parse_model("""
    <ir_version: 9, opset_import: ["": 18]>
    g (float[1, 1, 2] x, int64 sr) => (float[1, 1, 2] y)
    <float[1, 1, 1] v = {2}, float[1, 1, 1] w = {3}, int64 k = {16000}> {
        c = Equal (sr, k)
        y = If (c) <
            then_branch = t () => (float[1, 1, 2] a) { a = Conv (x, v) },
            else_branch = e () => (float[1, 1, 2] b) { b = Conv (x, w) }
        >
    }
""")
RESIZES = onnx.parser.parse_model("""
    <ir_version: 9, opset_import: ["": 18]>
    g (float[1, 1, 4] x, float[1] ratio) => (float[1, 1, n] y)
    <float[1, 1, 1] w = {2}, float[2] ones = {1, 1}> {
        scales = Concat <axis = 0> (ones, ratio)
        c = Conv (x, w)
        y = Resize (c, , scales)
    }
""")


def test_a_branch_that_hides_every_layer_names_its_input():
    with pytest.raises(InputError, match=r"(?s)input 'sr'.*--input-value sr="):
        normalise(BRANCHES, None, {})


@pytest.mark.parametrize(("rate", "gain"), [(16000, 2), (8000.0, 3)])
def test_a_fixed_input_picks_the_branch_in_the_graph_and_in_its_source(rate, gain):
    graph = normalise(BRANCHES, None, {}, input_values={"sr": rate})
    feed = {"x": np.ones((1, 1, 2), np.float32)}

    source = run_source(onnx.load_model_from_string(graph.source()), feed, ["y"])

    assert [port.name for port in graph.inputs] == ["x"]
    assert "If" not in {node.op_type for node in graph.nodes}
    assert next(graph.run([feed], ["y"]))["y"].tolist() == [[[gain, gain]]]
    assert source.values["y"].tolist() == [[[gain, gain]]]


def test_a_size_that_depends_on_a_scalar_names_it_and_folds_once_it_is_fixed(monkeypatch):
    monkeypatch.setattr("logging.Logger.warning", lambda _, *args: said.append(args[0] % args[1:]))
    said = []

    assert "y" not in normalise(RESIZES, None, {}).shapes
    assert normalise(RESIZES, None, {}, input_values={"ratio": 1.5}).shapes["y"] == (1, 1, 6)
    assert len(said) == 1
    assert "--input-value ratio=" in said[0]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"srr": 1}, "no input 'srr'"),
        ({"x": 1}, "not a scalar"),
        ({"sr": 0.5}, "int64, which cannot hold 0.5"),
        ({"sr": 10**30}, "cannot hold"),
        ({"sr": float("nan")}, "cannot hold"),
    ],
)
def test_a_value_that_does_not_fit_is_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        normalise(BRANCHES, None, {}, input_values=values)
