"""Describes a compiled model in the terms of `mapping.json`."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from backends.mapping_file import Box, HomeName, LayerMapping, MappingFile, PaperCost, Range
from compiler.driver import Compiled
from compiler.ir.operator import OFMAP
from compiler.ir.plans import Home, Local, PaperPlan, boxes, cuts_of
from compiler.ir.work import PSUMS
from compiler.mapping.paper.search import many_core_terms
from compiler.mapping.pins import Pin
from compiler.nest_passes.address import base_of
from compiler.nest_passes.tile_paper import stitched_boxes
from compiler.nest_passes.tiling.ahead import next_role
from compiler.nest_passes.tiling.slice import early_words
from compiler.prediction.bound import lower_bound
from compiler.programs import Step
from grammars.bundle.manifest import FORMAT_VERSION, Manifest, MeshStep
from grammars.bundle.results import DramWords, LayerResult
from grammars.target.machine import Target


def _home_name(home: Home) -> HomeName:
    return "dram" if home is None else "local" if isinstance(home, Local) else "spread"


def _sram(compiled: Compiled, number: int, step: Step) -> dict[str, Range]:
    sram, core = compiled.sram, compiled.target.core
    ranges = {name: (start, start + words) for name, (start, words) in step.buffers.items()}
    for at, choice in enumerate(filter(None, (step.run.choice, step.run.choice.ahead))):
        for name, words in early_words(choice, core).items():
            start = sram.early[number + at * step.task.ahead_by][name]
            ranges[next_role(name) if at else name] = (start, start + words)
    kept = {
        f"tensor {name}": where
        for name, where in sram.tensors.items()
        if number in sram.lives[name]
    }
    return ranges | kept


def _predicted(step: Step, listed: MeshStep, target: Target) -> LayerResult:
    maps = {
        base_of(role).name: "outputs" if role == OFMAP else "inputs"
        for role in step.task.feature_maps
    }
    kinds, words = maps | {base_of(PSUMS).name: "partial_sums"}, Counter[str]()
    for base, count in step.prediction.dram_words.items():
        words[kinds.get(base, "weights")] += count
    return replace(
        LayerResult.of(listed, step.prediction.activity, target),
        dram_words_by=DramWords(**words),
        compute_cycles=step.prediction.compute_cycles,
    )


def _layer(compiled: Compiled, number: int, runs: Sequence[tuple[Step, MeshStep]]) -> LayerMapping:
    step, target = runs[0][0], compiled.target
    task, work, plan = step.task, step.task.choice.work, step.task.choice.plan
    extra: dict[str, Any] = {}
    if isinstance(plan, PaperPlan):
        parts = stitched_boxes(work, plan)
        cycles, flits = many_core_terms(work, [plan], target)
        extra["paper_cost"] = PaperCost(compute_cycles=int(cycles[0]), flits=int(flits[0]))
    else:
        parts = list(enumerate(boxes(cuts_of(work, plan.slices, target.core))))
    first, *fused = (layer.operator for layer in task.layers)
    return LayerMapping(
        **Pin.of(task).model_dump(exclude_unset=True),
        name=task.name,
        psum_channels=plan.tile.in_channels,
        shape=str(first) + "".join(f" +{operator.short_name}" for operator in fused),
        homes={
            each.layer_role if each.stage == 0 else each.role: _home_name(
                task.choice.home(each.role)
            )
            for each in work.operands
            if each.pixels
        },
        sram=_sram(compiled, number, step),
        boxes=tuple(Box(core=core, **box._asdict()) for core, box in parts),
        numerics={layer.name: dict(compiled.scales.numerics[layer.name]) for layer in task.layers},
        predicted=reduce(LayerResult.plus, (_predicted(*run, target) for run in runs)),
        bound=lower_bound(task, target),
        limit=step.prediction.limit,
        **extra,
    )


def build_mapping(compiled: Compiled, manifest: Manifest) -> MappingFile:
    runs = defaultdict(list)
    for step, listed in zip(compiled.mesh_steps, manifest.mesh_steps, strict=True):
        runs[step.task].append((step, listed))
    goal = compiled.goal
    return MappingFile(
        format_version=FORMAT_VERSION,
        strategy=goal.strategy,
        objective=goal.objective,
        layers=tuple(_layer(compiled, at, runs[task]) for at, task in enumerate(compiled.tasks)),
    )
