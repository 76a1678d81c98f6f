"""One point's work. A job carries all that it needs, so a worker reads none of the user's files."""

import hashlib
import json
import logging
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

import onnx
from pydantic import Field

from backends.emit import write_bundle
from backends.mapping_file import LayerMapping, read_mapping
from compiler.driver import compile_graph, uneven_in
from compiler.frontend.load import read_model, read_tensor
from compiler.frontend.normalise import normalise
from compiler.ir.layers import Shape
from compiler.lowering.lower import lower
from compiler.mapping.goal import Goal
from grammars.bundle.folder import read_bundle, read_manifest
from grammars.bundle.results import LayerResult, Total
from grammars.errors import CnncError
from grammars.target.machine import Target
from grammars.tooling.files import Schema
from runtime_sim import timing

FORMAT_VERSION = 1
_WEIGHT_SIZE = 64  # a float constant with more elements cannot affect a mapping


class LayerRow(Schema):
    layer: str
    macs: int
    active_cores: int
    cycles: int
    seconds: float
    dram_words: int
    energy_pj: float
    bound_cycles: int
    ideal_noc_cycles: float | None  # of the paper's mapping, if the NoC cost nothing
    limit: str


class Outcome(Schema):
    """What is stored for a point."""

    format_version: int = Field(FORMAT_VERSION, le=FORMAT_VERSION)
    cnnc_version: str = Field(default_factory=lambda: version("cnnc"))
    error: str = ""
    total: Total | None = None
    layers: tuple[LayerRow, ...] = ()


@dataclass(frozen=True)
class Model:
    """A model without its weights, and the one thing about them that affects a mapping."""

    digest: str
    data: bytes
    inputs: tuple[str, ...]
    uneven: frozenset[str]  # the layers whose weights call for channel scales

    @staticmethod
    def read(path: Path, shapes: Mapping[str, Shape]) -> "Model":
        source = read_model(path)
        own = {
            value.name: shapes[value.name] for value in source.graph.input if value.name in shapes
        }
        graph = normalise(source, path, own)
        weights = {
            name
            for name, value in graph.constants.items()
            if name in graph.shapes and value.size > _WEIGHT_SIZE
        }
        stripped = replace(graph, placeholders=graph.placeholders | weights).to_onnx()
        uneven = frozenset(uneven_in(graph, lower(graph, False)))
        digest = hashlib.sha256(path.read_bytes())
        digest.update(json.dumps([port.shape for port in graph.inputs]).encode())
        for tensor in source.graph.initializer:
            if tensor.external_data and (value := read_tensor(tensor, path)) is not None:
                digest.update(value.tobytes())
        inputs = tuple(port.name for port in graph.inputs)
        return Model(digest.hexdigest(), stripped.SerializeToString(), inputs, uneven)


@dataclass(frozen=True)
class Job:
    model: Model
    target: Target
    goal: Goal
    conv_only: bool
    simulates: bool

    @property
    def key(self) -> str:
        inputs = [
            self.model.digest,
            self.target.model_dump(),
            self.goal.strategy,
            self.goal.objective,
        ]
        return hashlib.sha256(
            json.dumps([*inputs, self.conv_only, self.simulates], sort_keys=True).encode()
        ).hexdigest()[:16]


def _row(layer: LayerResult, entry: LayerMapping, target: Target) -> LayerRow:
    transfers = layer.dram_words / target.dram_words_per_cycle
    return LayerRow(
        layer=layer.name,
        seconds=target.seconds(layer.cycles),
        bound_cycles=entry.bound.cycles,
        ideal_noc_cycles=max(entry.paper_cost.compute_cycles, transfers)
        if entry.paper_cost
        else None,
        limit=entry.limit,
        **{
            name: getattr(layer, name)
            for name in ("macs", "active_cores", "cycles", "dram_words", "energy_pj")
        },
    )


def _measure(job: Job, folder: Path) -> Outcome:
    graph = normalise(onnx.load_model_from_string(job.model.data), None, {}, job.model.inputs)
    write_bundle(
        compile_graph(
            graph, job.target, job.goal, job.conv_only, None, {}, uneven=job.model.uneven
        ),
        "model",
        folder,
    )
    manifest = read_manifest(folder)
    mapping = read_mapping(folder, manifest)
    performance = mapping.performance(manifest)
    if job.simulates:
        performance = timing.simulate(read_bundle(folder), manifest.mesh_steps, threads=1)
    rows = (
        _row(*pair, job.target) for pair in zip(performance.layers, mapping.layers, strict=True)
    )
    return Outcome(total=performance.total, layers=tuple(rows))


def evaluate(job: Job) -> Outcome:
    """What a worker runs."""
    logging.getLogger("cnnc").setLevel(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory(prefix="cnnc-") as folder:
            return _measure(job, Path(folder))
    except CnncError as error:
        return Outcome(error=error.message)
