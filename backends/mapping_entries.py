"""Describes a compiled model in the terms of `mapping.json`."""

from itertools import accumulate
from typing import Any

from backends.mapping_file import Box, HomeName, LayerMapping, MappingFile, PaperCost, Range
from compiler.driver import Compiled, Step
from compiler.ir.plans import Home, Local, PaperPlan, cuts_of
from compiler.mapping.paper.search import many_core_terms
from compiler.mapping.pins import Pin
from compiler.nest_passes.tile_paper import stitched_boxes
from compiler.nest_passes.tile_pipelined import boxes
from compiler.prediction.bound import lower_bound
from grammars.bundle.manifest import FORMAT_VERSION, Manifest, MeshStep
from grammars.bundle.results import LayerResult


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
