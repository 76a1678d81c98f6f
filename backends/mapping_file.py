"""`mapping.json`: the compiler's choices, in the terms of a pin, with what it expects of them."""

import json
from itertools import accumulate
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from compiler.cost.bound import Bound, lower_bound
from compiler.driver import Compiled, Step
from compiler.ir.plans import Home, Local, PaperPlan, cuts_of
from compiler.mapping.goal import Objective, Strategy
from compiler.mapping.paper import many_core_terms
from compiler.mapping.pins import Pin
from compiler.passes.quantise import Numerics
from compiler.passes.tile_paper import stitched_boxes
from compiler.passes.tile_pipelined import boxes
from grammars.bundle import MAPPING, member
from grammars.errors import BundleError
from grammars.files import Schema, read_json, validate
from grammars.manifest import FORMAT_VERSION, Manifest, MeshStep
from grammars.results import LayerResult, Performance

Range = tuple[int, int]
HomeName = Literal["dram", "local", "spread"]


class Box(Schema):
    """A part of the output that a core computes, in the layout's coordinates."""

    core: int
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
    numerics: dict[str, Numerics]  # for each fused layer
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
    if [layer.name for layer in mapping.layers] != [step.name for step in manifest.mesh_steps]:
        raise BundleError(
            f"{path} does not list the layers of the manifest", "compile the model again"
        )
    return mapping


def _home_name(home: Home) -> HomeName:
    return "dram" if home is None else "local" if isinstance(home, Local) else "spread"


def _sram(compiled: Compiled, number: int, step: Step) -> dict[str, Range]:
    ends = accumulate(step.buffers.values(), initial=step.sram_base)
    starts = dict(zip(step.buffers, ends, strict=False))
    ranges = {name: (start, start + step.buffers[name]) for name, start in starts.items()}
    kept = {
        f"tensor {name}": where
        for name, where in compiled.sram.tensors.items()
        if number in compiled.sram.lives[name]
    }
    return ranges | kept


def _layer(compiled: Compiled, step: Step, listed: MeshStep) -> LayerMapping:
    task, target = step.task, compiled.target
    work, plan, homes = task.choice.work, task.choice.plan, task.choice.homes
    extra: dict[str, Any] = {}
    if isinstance(plan, PaperPlan):
        parts = stitched_boxes(work.geometry, plan)
        cycles, flits = many_core_terms(work.geometry, [plan], target)
        extra["paper_cost"] = PaperCost(compute_cycles=int(cycles[0]), flits=int(flits[0]))
    else:
        parts = list(enumerate(boxes(cuts_of(work, plan.slices, target.core))))
    roles = [role for role in homes._fields if role != "residual" or work.has_residual]
    return LayerMapping(
        **Pin.of(plan).model_dump(exclude_unset=True),
        name=task.name,
        psum_channels=plan.tile.in_channels,
        shape=str(task.layers[0].geometry)
        + "".join(f" +{layer.geometry.kind.removesuffix('pool')}" for layer in task.layers[1:]),
        homes={role: _home_name(getattr(homes, role)) for role in roles},
        sram=_sram(compiled, listed.number, step),
        boxes=tuple(Box(core=core, **box._asdict()) for core, box in parts),
        numerics={layer.name: compiled.scales.numerics[layer.name] for layer in task.layers},
        predicted=LayerResult.of(listed, step.prediction.activity, target),
        bound=lower_bound(task, target),
        limit=step.prediction.limit,
        **extra,
    )


def build_mapping(compiled: Compiled, manifest: Manifest) -> MappingFile:
    layers = (
        _layer(compiled, *pair)
        for pair in zip(compiled.mesh_steps, manifest.mesh_steps, strict=True)
    )
    goal = compiled.goal
    return MappingFile(
        format_version=FORMAT_VERSION,
        strategy=goal.strategy,
        objective=goal.objective,
        layers=tuple(layers),
    )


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
