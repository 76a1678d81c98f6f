"""A user's model as a graph, with the shapes and values that they gave for its inputs."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import onnx

from cnnc.inputs.settings import ONLY_INPUT
from compiler.frontend.graph import Graph
from compiler.frontend.inputs import weight_inputs
from compiler.frontend.load import read_model
from compiler.frontend.normalise import normalise
from grammars.errors import InputError


def _only_input(graph: onnx.GraphProto, settled: Collection[str], shape: Sequence[int]) -> str:
    """Old files list their weights among the inputs, and so do files without weight data."""
    stored = {tensor.name for tensor in graph.initializer}
    stored |= {tensor.values.name for tensor in graph.sparse_initializer}
    values = [value for value in graph.input if value.name not in stored]
    others = {*weight_inputs(values, graph.node, ()), *settled}
    names = [value.name for value in values if value.name not in others]
    if len(names) != 1:
        example = f"{names[0] if names else 'NAME'}={','.join(map(str, shape))}"
        raise InputError(
            f"a shape without a name needs one input, but there are {len(names)}: "
            + ", ".join(names[:12]),
            f"name it: --input-shape {example}",
        )
    return names[0]


def open_model(
    model: str | os.PathLike[str] | onnx.ModelProto,
    input_shapes: Mapping[str, Sequence[int]] | Sequence[int] | None,
    input_values: Mapping[str, float] | None,
) -> tuple[str, Graph]:
    """The model's name, and its graph."""
    if isinstance(model, str | os.PathLike):
        name, path, source = Path(model).stem, Path(model), read_model(Path(model))
    else:
        name, path, source = model.graph.name or "model", None, model
    given = {} if input_shapes is None else input_shapes
    named = given if isinstance(given, Mapping) else {ONLY_INPUT: given}
    shapes = {key: tuple(map(int, shape)) for key, shape in named.items()}
    values = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in (input_values or {}).items()
    }
    if shape := shapes.pop(ONLY_INPUT, None):
        shapes[_only_input(source.graph, {*shapes, *values}, shape)] = shape
    return name, normalise(source, path, shapes, input_values=values)
