"""The Python API. docs/api.md describes it."""

import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cnnc.advice.result import Advice
from cnnc.figures import brief
from cnnc.inputs.batches import Batches, each_notice_once, part_of
from cnnc.inputs.pixels import PerChannel, Scaling
from cnnc.inputs.samples import Source, read_samples
from cnnc.verification import DEFAULT_TOLERANCE
from cnnc.verification.result import Verification
from grammars.bundle.folder import read_bundle, read_manifest
from grammars.bundle.manifest import Manifest, MeshStep
from grammars.bundle.results import Performance
from grammars.errors import InputError, suggest
from grammars.target.area import area_of
from grammars.target.file import load_target
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from grammars.tooling.units import expand_size

if TYPE_CHECKING:
    import onnx

    from compiler.programs import Dump

PathLike = str | os.PathLike[str]
Progress = Callable[[float], None]  # told the share of the work that is done
Name = TypeVar("Name", bound=StrEnum)

log = logging.getLogger("cnnc")


def _silent(_: float) -> None:
    """Progress that nobody watches."""


@dataclass(frozen=True)
class Bundle:
    """A compiled network in a folder. Each use reads the files afresh, edits and all."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def predicted(self) -> Performance:
        """The compiler's figures, from `mapping.json`."""
        from backends.mapping_file import read_mapping

        manifest = read_manifest(self.path)
        return read_mapping(self.path, manifest).performance(manifest)

    @property
    def area_mm2(self) -> float:
        """Of the machine that it was compiled for."""
        return area_of(read_manifest(self.path).target).total


def _named(kind: type[Name], name: str) -> Name:
    try:
        return kind(name)
    except ValueError:
        raise InputError(
            f"unknown {kind.__name__.lower()} {name!r}", suggest(str(name), map(str, kind))
        ) from None


def _scaling(
    mean: PerChannel | None, std: PerChannel | None, source: Source | None, option: str
) -> Scaling:
    scaling = Scaling(mean, std)
    if scaling.is_given and source is None:
        raise InputError(
            f"--mean and --std scale the images of {option}, which is not given",
            "give the images too; the scaling does not become part of the bundle",
        )
    return scaling


def _plain(overrides: Mapping[str, object] | None) -> dict[str, object]:
    return {
        name: value.tolist()
        if isinstance(value, np.generic | np.ndarray)
        else expand_size(name, value)
        for name, value in (overrides or {}).items()
    }


def _machine(target: PathLike, overrides: Mapping[str, object] | None) -> Target:
    machine = load_target(os.fspath(target), _plain(overrides))
    if machine.dram.bits_per_cycle > machine.noc.flit_bits:
        log.warning("dram.bits_per_cycle gains nothing past noc.flit_bits; widen the flits too")
    return machine


def compile(
    model: "PathLike | onnx.ModelProto",
    target: PathLike = "mesh5x5",
    output: PathLike | None = None,
    *,
    strategy: str = "best",
    objective: str = "min-comp",
    conv_only: bool = False,
    overrides: Mapping[str, object] | None = None,
    input_shapes: Mapping[str, Sequence[int]] | Sequence[int] | None = None,
    input_values: Mapping[str, float] | None = None,
    calibration: Source | None = None,
    mean: PerChannel | None = None,
    std: PerChannel | None = None,
    mapping: Mapping[str, Any] | PathLike | None = None,
    max_seconds: float | None = None,
    max_energy_pj: float | None = None,
    dump_ir: "Dump | None" = None,
) -> Bundle:
    """Compile a model into the folder `output`, which defaults to `build/<model>-<target>`."""
    from backends.emit import write_bundle
    from backends.render import safe_name
    from cnnc.inputs.model import open_model
    from compiler.driver import compile_graph
    from compiler.mapping.goal import Goal, Objective, Strategy
    from compiler.mapping.pins import read_pins

    machine = _machine(target, overrides)
    goal = Goal(
        _named(Strategy, strategy), _named(Objective, objective), max_seconds, max_energy_pj
    )
    pins = (
        {}
        if mapping is None
        else read_pins(mapping if isinstance(mapping, Mapping) else Path(mapping))
    )
    scaling = _scaling(mean, std, calibration, "--calibration")
    name, graph = open_model(model, input_shapes, input_values)
    stem = name if isinstance(model, str | os.PathLike) else safe_name(name)
    samples = (
        None
        if calibration is None
        else read_samples(calibration, graph.inputs, scaling, graph.missing)
    )
    if mistaken := sorted(set(graph.missing).intersection(samples or ())):
        message = (
            f"input {mistaken[0]!r} is used only as weights, so it counts as weights without data"
        )
        raise InputError(message, f"to feed it at run time, give --input-shape {mistaken[0]}=...")
    compiled = compile_graph(graph, machine, goal, conv_only, samples, pins, dump_ir)
    folder = Path(output if output is not None else f"build/{stem}-{Path(target).stem}")
    write_bundle(compiled, name.encode(errors="replace").decode(), folder)
    return Bundle(folder)


def advise(
    model: "PathLike | onnx.ModelProto",
    target: PathLike = "mesh5x5",
    *,
    strategy: str = "best",
    objective: str = "min-comp",
    conv_only: bool = False,
    overrides: Mapping[str, object] | None = None,
    input_shapes: Mapping[str, Sequence[int]] | Sequence[int] | None = None,
    input_values: Mapping[str, float] | None = None,
    progress: Progress = _silent,
) -> Advice:
    """Compile a model for machines near `target`, on all CPUs, and rank them. Keeps no bundle."""
    from cnnc.advice.search import find_advice
    from cnnc.inputs.model import open_model
    from cnnc.sweep.job import Job
    from cnnc.sweep.measure import Model
    from compiler.mapping.goal import Goal, Objective, Strategy

    machine = _machine(target, overrides)
    goal = Goal(_named(Strategy, strategy), _named(Objective, objective))
    weightless = Model.of(open_model(model, input_shapes, input_values)[1])
    base = Job(weightless, machine, goal, conv_only, simulates=False)
    return find_advice(base, os.fspath(target), _plain(overrides), progress)


def load(path: PathLike) -> Bundle:
    """Open a bundle, and check that its files parse and agree."""
    return Bundle(read_bundle(Path(path)).folder)


def _steps(manifest: Manifest, layers: Sequence[str]) -> list[MeshStep]:
    def names(step: MeshStep) -> set[str]:
        return {step.name, brief(step.name), *step.nodes}

    steps = manifest.mesh_steps
    for name in layers:
        if not any(name in names(step) for step in steps):
            raise InputError(
                f"there is no layer {name!r} on the mesh",
                suggest(name, (step.name for step in manifest.rows)),
            )
    return [step for step in steps if not layers or names(step).intersection(layers)]


def simulate(
    bundle: PathLike,
    *,
    layers: Sequence[str] = (),
    trace: PathLike | None = None,
    max_cycles: int | None = None,
    progress: Progress = _silent,
) -> Performance:
    """Measure time, traffic and energy, of all layers or of the named ones."""
    from backends.atomic import replacing
    from runtime_sim import timing
    from runtime_sim.trace import Trace

    contents = read_bundle(Path(bundle))
    steps = _steps(contents.manifest, [layers] if isinstance(layers, str) else layers)
    if trace is None:
        return timing.simulate(contents, steps, max_cycles=max_cycles, progress=progress)
    with replacing(Path(trace)) as file:
        recording = Trace(steps)
        performance = timing.simulate(
            contents, steps, trace=recording, max_cycles=max_cycles, progress=progress
        )
        events = recording.to_json(contents.manifest.target)
        file.write(json.dumps(events, separators=(",", ":")).encode())
    if recording.merged:
        log.warning("events were merged to keep the trace small; one --layer shows finer detail")
    return performance


def run(
    bundle: PathLike,
    inputs: Source,
    *,
    mean: PerChannel | None = None,
    std: PerChannel | None = None,
    max_cycles: int | None = None,
    progress: Progress = _silent,
) -> dict[str, Array]:
    """Infer on the simulated machine, batch by batch. Arrays are keyed by their ONNX names."""
    from runtime_sim.host import load_host_model
    from runtime_sim.inference import infer

    contents = read_bundle(Path(bundle))
    if missing := contents.manifest.missing_weights:
        others = f" and {len(missing) - 1} more" * (len(missing) > 1)
        raise InputError(
            f"cannot run: the model has no data for {missing[0]!r}{others}",
            "compile a model with its weights; simulate and verify need none",
        )
    ports, host = contents.manifest.inputs, load_host_model(contents.folder)
    batches = Batches(read_samples(inputs, ports, Scaling(mean, std)), ports)
    with each_notice_once():
        outputs = [
            infer(contents, host, batch, max_cycles, part_of(progress, done, len(batches)))
            for done, batch in enumerate(batches)
        ]
    return batches.join(outputs)


def verify(
    bundle: PathLike,
    inputs: Source | None = None,
    *,
    mean: PerChannel | None = None,
    std: PerChannel | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_cycles: int | None = None,
    progress: Progress = _silent,
) -> Verification:
    """Check a bundle against an integer reference and ONNX Runtime. See `passed` in the result.

    Of several batches, the result is that of the first to fail, or else of the least accurate.
    """
    from cnnc.verification.checks import check_bundle

    contents, scaling = read_bundle(Path(bundle)), _scaling(mean, std, inputs, "--input")
    if inputs is None:
        return check_bundle(contents, None, tolerance, max_cycles, progress)
    ports, results = contents.manifest.inputs, []
    batches = Batches(read_samples(inputs, ports, scaling), ports)
    with each_notice_once():
        for done, batch in enumerate(batches):
            tell = part_of(progress, done, len(batches))
            results.append(check_bundle(contents, batch, tolerance, max_cycles, tell))
            if not results[-1].passed:
                break
    worst = max(results, key=_badness)
    if len(batches) > 1:
        which = "the least accurate" if worst.passed else "the first to fail"
        log.info("batch %d of %d is %s", results.index(worst) + 1, len(batches), which)
    return worst


def _badness(result: Verification) -> tuple[bool, float]:
    errors = (error or 0.0 for error in result.output_errors.values())
    return not result.passed, max(errors, default=0.0)
