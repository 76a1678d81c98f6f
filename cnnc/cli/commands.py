"""The commands that make and use bundles, their options and their help."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cnnc.cli import design_commands
from cnnc.cli.console import progress, show_notices
from cnnc.cli.options import (
    AllSteps,
    AsJson,
    ConvOnly,
    Folder,
    InputShapes,
    InputValues,
    MaxCycles,
    Mean,
    ModelFile,
    ObjectiveName,
    Settings,
    Std,
    StrategyName,
    TargetName,
)
from cnnc.verification import DEFAULT_TOLERANCE
from grammars.tooling import units

COMMANDS = (
    "compile",
    "simulate",
    "run",
    "verify",
    "report",
    "advise",
    "sweep",
    "traffic",
    "targets",
)

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cnnc {version('cnnc')}")
        raise typer.Exit


@app.callback()
def cnnc(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Map an ONNX network onto a many-core mesh, and run it on a flit-accurate simulator.

    \b
    Examples:
      cnnc model.onnx --target mesh5x5 --simulate --verify
      cnnc model.onnx --target mesh4x4 --strategy paper --conv-only
      cnnc run build/model-mesh5x5 --input in.npz --output out.npz
      cnnc report build/model-mesh5x5
      cnnc advise model.onnx --target mesh5x5

    `cnnc MODEL.onnx` is short for `cnnc compile MODEL.onnx`; see `cnnc compile --help`.
    Exit status: 0 success, 1 the bundle failed, 2 bad input or usage.
    """
    show_notices()


@app.command("compile")
def compile_model(
    model: ModelFile,
    target: TargetName = "mesh5x5",
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="[default: build/<model>-<target>]"),
    ] = None,
    strategy: StrategyName = "best",
    objective: ObjectiveName = "min-comp",
    max_latency: Annotated[
        str | None, Option(metavar="TIME", help="A budget, such as 12ms.")
    ] = None,
    max_energy: Annotated[
        str | None, Option(metavar="ENERGY", help="A budget, such as 80mJ.")
    ] = None,
    conv_only: ConvOnly = False,
    settings: Settings = None,
    input_shape: InputShapes = None,
    input_value: InputValues = None,
    calibration: Annotated[
        Path | None, Option(metavar="PATH", help="Sample inputs: images or arrays, or a folder.")
    ] = None,
    mean: Mean = None,
    std: Std = None,
    mapping: Annotated[
        Path | None, Option(metavar="FILE", help="Pin choices for some layers, as in mapping.json.")
    ] = None,
    dump_ir: Annotated[bool, Option("--dump-ir", help="Print the IR after each pass.")] = False,
    simulate: Annotated[bool, Option("--simulate", help="Go on to simulate.")] = False,
    verify: Annotated[bool, Option("--verify", help="Go on to verify.")] = False,
    all_steps: AllSteps = False,
    as_json: AsJson = False,
) -> None:
    """Compile a model into a bundle.

    \b
    Examples:
      cnnc model.onnx --target mesh5x5 --calibration samples.npz --verify
      cnnc model.onnx --set noc.peer_access=true --objective min-energy --max-latency 20ms
      cnnc model.onnx --input-shape 1x3x224x224 --calibration photos --mean 0 --std 255
    """
    from cnnc import api
    from cnnc.cli import actions
    from cnnc.inputs.settings import parse_settings, parse_shapes, parse_values

    if simulate or verify:
        actions.prepare_simulator()
    bundle = api.compile(
        model,
        target,
        output,
        strategy=strategy,
        objective=objective,
        conv_only=conv_only,
        overrides=parse_settings(settings or ()),
        input_shapes=parse_shapes(input_shape or ()),
        input_values=parse_values(input_value or ()),
        calibration=calibration,
        mapping=mapping,
        max_seconds=None if max_latency is None else units.parse(max_latency, units.SECONDS),
        max_energy_pj=None if max_energy is None else units.parse(max_energy, units.PICOJOULES),
        dump_ir=partial(actions.print_ir, to_stderr=as_json) if dump_ir else None,
        **actions.scaling(mean, std),
    )
    actions.after_compiling(bundle, simulate, verify, as_json, all_steps)


@app.command()
def simulate(
    folder: Folder,
    trace: Annotated[
        Path | None, Option(metavar="FILE", help="Write a trace for Perfetto.")
    ] = None,
    layer: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this layer; repeatable.")
    ] = None,
    max_cycles: MaxCycles = None,
    all_steps: AllSteps = False,
    as_json: AsJson = False,
) -> None:
    """Measure a bundle's time, traffic and energy.

    \b
    Example:
      cnnc simulate build/vgg16-mesh5x5 --layer conv3_1 --trace trace.json
    """
    from cnnc.cli import actions

    actions.simulate(
        folder, as_json, all_steps, trace=trace, layers=layer or (), max_cycles=max_cycles
    )


@app.command()
def run(
    folder: Folder,
    source: Annotated[
        Path, Option("--input", metavar="PATH", help="Images or arrays, or a folder of them.")
    ],
    destination: Annotated[
        Path, Option("--output", metavar="OUT.npz", help="Where to write the outputs.")
    ],
    mean: Mean = None,
    std: Std = None,
    max_cycles: MaxCycles = None,
    as_json: AsJson = False,
) -> None:
    """Infer on the simulated machine.

    \b
    Examples:
      cnnc run build/model-mesh5x5 --input in.npz --output out.npz
      cnnc run build/model-mesh5x5 --input photos --mean 0 --std 255 --output out.npy
    """
    from cnnc.cli import actions

    actions.run(
        folder, source, destination, as_json, max_cycles=max_cycles, **actions.scaling(mean, std)
    )


@app.command()
def verify(
    folder: Folder,
    source: Annotated[
        Path | None,
        Option("--input", metavar="PATH", help="[default: the first calibration input]"),
    ] = None,
    mean: Mean = None,
    std: Std = None,
    tolerance: Annotated[
        float, Option(metavar="SHARE", min=0, help="Largest relative L2 error of an output.")
    ] = DEFAULT_TOLERANCE,
    max_cycles: MaxCycles = None,
    all_steps: AllSteps = False,
    as_json: AsJson = False,
) -> None:
    """Check a bundle against an integer reference and ONNX Runtime.

    \b
    Example:
      cnnc verify build/model-mesh5x5 --input in.npz --tolerance 0.01
    """
    from cnnc.cli import actions

    actions.verify(
        folder,
        as_json,
        all_steps,
        inputs=source,
        tolerance=tolerance,
        max_cycles=max_cycles,
        **actions.scaling(mean, std),
    )


@app.command()
def report(
    folder: Folder,
    other: Annotated[
        Path | None, Argument(metavar="[OTHER]", help="A bundle to compare with.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="[default: DIR/report.html]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a bundle and write an HTML report.

    \b
    Example:
      cnnc report build/best build/paper
    """
    from cnnc.report.page import write_report

    path = output or folder / "report.html"
    with progress("simulating") as tell:
        write_report([folder, other] if other else [folder], path, tell)
    print(json.dumps({"report": str(path)}) if as_json else f"Wrote {path}")


app.add_typer(design_commands.app)
