"""Compiling a model for its figures alone: no weights travel, and nothing is calibrated."""

import hashlib
import json
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import onnx

from backends.emit import write_bundle
from backends.mapping_file import MappingFile, read_mapping
from compiler.driver import compile_graph, uneven_in
from compiler.frontend.graph import Graph
from compiler.frontend.load import read_model, read_tensor
from compiler.frontend.normalise import normalise
from compiler.ir.layers import Shape
from compiler.mapping.goal import Goal
from compiler.network_passes.lower import lower
from grammars.bundle.folder import read_bundle, read_manifest
from grammars.bundle.results import Performance
from grammars.target.machine import Target
from runtime_sim import timing

_WEIGHT_SIZE = 64  # a float constant with more elements cannot affect a mapping


@dataclass(frozen=True)
class Model:
    """A model without its weights, and the one thing about them that affects a mapping."""

    digest: str
    data: bytes
    inputs: tuple[str, ...]
    uneven: frozenset[str]  # the layers whose weights call for channel scales

    @staticmethod
    def of(graph: Graph, digest: str = "") -> "Model":
        weights = {
            name
            for name, value in graph.constants.items()
            if name in graph.shapes and value.size > _WEIGHT_SIZE
        }
        stripped = replace(graph, placeholders=graph.placeholders | weights).to_onnx()
        uneven = frozenset(uneven_in(graph, lower(graph, False)))
        inputs = tuple(port.name for port in graph.inputs)
        return Model(digest, stripped.SerializeToString(), inputs, uneven)

    @staticmethod
    def read(path: Path, shapes: Mapping[str, Shape], values: Mapping[str, float]) -> "Model":
        """`shapes` and `values` may name inputs of other models too."""
        source = read_model(path)
        names = {value.name for value in source.graph.input}

        def own(by_input: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in by_input.items() if name in names}

        graph = normalise(source, path, own(shapes), input_values=own(values))
        digest = hashlib.sha256(path.read_bytes())
        digest.update(json.dumps([port.shape for port in graph.inputs]).encode())
        for tensor in source.graph.initializer:
            if tensor.external_data and (value := read_tensor(tensor, path)) is not None:
                digest.update(value.tobytes())
        if own(values):
            digest.update(json.dumps({"input_values": own(values)}, sort_keys=True).encode())
        return Model.of(graph, digest.hexdigest())


def measure(
    model: Model, target: Target, goal: Goal, conv_only: bool, simulates: bool
) -> tuple[Performance, MappingFile]:
    """The figures that compiling the whole model would give."""
    graph = normalise(onnx.load_model_from_string(model.data), None, {}, model.inputs)
    compiled = compile_graph(graph, target, goal, conv_only, None, {}, uneven=model.uneven)
    with tempfile.TemporaryDirectory(prefix="cnnc-") as name:
        folder = Path(name)
        write_bundle(compiled, "model", folder)
        manifest = read_manifest(folder)
        mapping = read_mapping(folder, manifest)
        if simulates:
            return timing.simulate(read_bundle(folder), manifest.mesh_steps, threads=1), mapping
        return mapping.performance(manifest), mapping
