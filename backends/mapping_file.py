"""`mapping.json`: the compiler's choices, in the terms of a pin, with what it expects of them."""

import json
from pathlib import Path
from typing import Literal

from pydantic import Field

from compiler.mapping.goal import Objective, Strategy
from compiler.mapping.pins import Pin
from compiler.prediction.bound import Bound
from grammars.bundle.folder import MAPPING, member
from grammars.bundle.manifest import FORMAT_VERSION, Manifest
from grammars.bundle.results import LayerResult, Performance
from grammars.errors import BundleError
from grammars.tooling.files import Schema, read_json, validate

Range = tuple[int, int]
HomeName = Literal["dram", "local", "spread"]


class Box(Schema):
    """A part of the output that a core computes, in the layout's coordinates."""

    core: int
    images: Range | None = None
    groups: Range
    out_channels: Range
    rows: Range
    columns: Range


class PaperCost(Schema):
    """The two terms of the many-core cost of Bytyn et al."""

    compute_cycles: int
    flits: int


class LayerMapping(Pin):
    name: str
    shape: str
    psum_channels: int = Field(ge=1)  # partial sums are rounded after this many input channels
    homes: dict[str, HomeName]
    sram: dict[str, Range]  # the buffers, and the tensors that stay meanwhile
    boxes: tuple[Box, ...]
    numerics: dict[str, dict[str, int | tuple[int, ...]]]  # for each fused layer
    predicted: LayerResult
    bound: Bound
    limit: str
    paper_cost: PaperCost | None = None


class MappingFile(Schema):
    format_version: int = Field(le=FORMAT_VERSION)
    strategy: Strategy
    objective: Objective
    layers: tuple[LayerMapping, ...]

    def performance(self, manifest: Manifest) -> Performance:
        return Performance.of([layer.predicted for layer in self.layers], manifest)


def read_mapping(folder: Path, manifest: Manifest) -> MappingFile:
    path = member(folder, MAPPING)
    mapping = validate(MappingFile, read_json(path, BundleError), path, BundleError)
    if [layer.name for layer in mapping.layers] != [step.name for step in manifest.rows]:
        raise BundleError(
            f"{path} does not list the layers of the manifest", "compile the model again"
        )
    return mapping


def mapping_text(mapping: MappingFile) -> str:
    """JSON with one field of a layer on each line, the name and the choices first: easy to edit."""
    data = mapping.model_dump(mode="json", exclude_unset=True)
    entries = []
    for layer in data.pop("layers"):
        fields = (
            f"      {json.dumps(key)}: {json.dumps(value)}"
            for key, value in ({"name": layer["name"]} | layer).items()
        )
        entries.append("    {\n" + ",\n".join(fields) + "\n    }")
    head = "".join(f"  {json.dumps(key)}: {json.dumps(value)},\n" for key, value in data.items())
    return "{\n" + head + '  "layers": [\n' + ",\n".join(entries) + "\n  ]\n}\n"
