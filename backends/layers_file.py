"""`layers.json`: what each layer computes, in words that need nothing of the compiler.

`verify` builds its integer reference from this, so a stored bundle stays verifiable however a
later compiler would lower its model.
"""

from collections.abc import Collection, Mapping
from dataclasses import fields
from math import inf
from pathlib import Path
from typing import Any

from pydantic import Field

from compiler.ir.constants import Recipe
from compiler.ir.geometry import Access, Extent, Geometry
from compiler.ir.layers import Bound, Layer, Use, View
from compiler.ir.operator import FILTERS, Role
from grammars.bundle.folder import LAYERS, member
from grammars.bundle.manifest import FORMAT_VERSION
from grammars.errors import BundleError
from grammars.tooling.arrays import Array
from grammars.tooling.files import Schema, read_json, validate


class Seeding(Schema):
    """How a layer's weights and scales follow from the model, for one without weight data."""

    constants: dict[str, Recipe]
    bound: Bound
    low: float | None
    high: float | None
    unclipped: View | None


class LayerRecord(Schema):
    name: str
    prefix: str  # of its parameters in its step's program
    operator: str
    geometry: Geometry
    options: dict[str, Any]
    uses: dict[Role, Use]  # a constant's offset is its address in DRAM
    transposed: bool  # its filters are stored by input, and then by output
    sum_channels: int = Field(ge=1)  # partial sums are rounded after this many input channels
    result: View | None  # the model's tensor that it computes, in its output laid densely
    checksum: int | None = None  # CRC-32 of its constants
    seeding: Seeding | None = None


class LayersFile(Schema):
    format_version: int = Field(le=FORMAT_VERSION)
    tensors: dict[str, Extent]
    exposed: dict[str, View]
    inner_bits: dict[str, tuple[int, ...]] = Field(default_factory=dict)  # see `inner_bits`
    layers: tuple[LayerRecord, ...]


def inner_bits(
    plane_bits: Mapping[str, Array], stored: Collection[str]
) -> dict[str, tuple[int, ...]]:
    """The fraction bits of the tensors inside fused steps: one number, or one for each plane."""
    return {
        name: tuple((bits if bits.min() < bits.max() else bits[:1]).tolist())
        for name, bits in plane_bits.items()
        if name not in stored
    }


def record_of(
    layer: Layer,
    addresses: Mapping[tuple[str, Role], int],
    seeded: bool,
    **in_its_step: Any,
) -> LayerRecord:
    uses = {
        role: use if use.tensor else use._replace(offset=addresses[layer.name, role] + use.offset)
        for role, use in layer.uses.items()
    }
    if in_its_step["transposed"]:
        _, outputs, _, inputs = uses[FILTERS].access.extent
        by_input = Access.dense((1, inputs, 1, outputs))
        uses[FILTERS] = uses[FILTERS]._replace(
            access=Access(channel=by_input.column, column=by_input.channel)
        )
    seeding = (
        Seeding(
            constants={name: constant.recipe for name, constant in layer.constants.items()},
            bound=layer.bound,
            low=None if layer.low == -inf else layer.low,
            high=None if layer.high == inf else layer.high,
            unclipped=layer.unclipped,
        )
        if seeded
        else None
    )
    operator = layer.operator
    return LayerRecord(
        name=layer.name,
        operator=operator.name,
        geometry=operator.geometry,
        options={
            f.name: getattr(operator, f.name) for f in fields(operator) if f.name != "geometry"
        },
        uses=uses,
        result=layer.result,
        seeding=seeding,
        **in_its_step,
    )


def layers_text(file: LayersFile) -> str:
    """JSON with a layer on each line."""
    head = file.model_dump_json(exclude={"layers"})[:-1]
    lines = ",\n".join(layer.model_dump_json(exclude_defaults=True) for layer in file.layers)
    return f'{head},"layers":[\n{lines}\n]}}\n'


def read_layers(folder: Path) -> LayersFile:
    path = member(folder, LAYERS)
    return validate(LayersFile, read_json(path, BundleError), path, BundleError)
