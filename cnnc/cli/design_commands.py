"""The commands that explore machines, their options and their help."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cnnc.cli.options import (
    AsJson,
    ConvOnly,
    InputShapes,
    InputValues,
    ModelFile,
    ObjectiveName,
    Settings,
    StrategyName,
    TargetName,
)

app = typer.Typer()


@app.command()
def advise(
    model: ModelFile,
    target: TargetName = "mesh5x5",
    settings: Settings = None,
    strategy: StrategyName = "best",
    objective: ObjectiveName = "min-comp",
    conv_only: ConvOnly = False,
    input_shape: InputShapes = None,
    input_value: InputValues = None,
    as_json: AsJson = False,
) -> None:
    """Find the changes to a machine that help a model most.

    \b
    Example:
      cnnc advise model.onnx --target mesh5x5
    """
    from cnnc.cli.advising import advise_and_show
    from cnnc.inputs.settings import parse_settings, parse_shapes, parse_values

    advise_and_show(
        model,
        target,
        as_json,
        strategy=strategy,
        objective=objective,
        conv_only=conv_only,
        overrides=parse_settings(settings or ()),
        input_shapes=parse_shapes(input_shape or ()),
        input_values=parse_values(input_value or ()),
    )


@app.command()
def sweep(
    file: Annotated[Path, Argument(metavar="SWEEP.toml", help="The points to evaluate.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="[default: build/<sweep>]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler. [default: a local one]")
    ] = None,
    max_area: Annotated[
        str | None, Option(metavar="MM2", help="Name the fastest point within this area.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Explore a design space. Running it again resumes it.

    \b
    Example:
      cnnc sweep benchmarks/sweeps/example.toml -o build/example
    """
    from cnnc.cli.sweeping import sweep_and_show

    sweep_and_show(file, output or Path("build") / file.stem, scheduler, max_area, as_json)


@app.command()
def traffic(
    target: TargetName = "mesh5x5",
    pattern: Annotated[
        str, Option(metavar="NAME", help="uniform, transpose or hotspot.")
    ] = "uniform",
    rate: Annotated[float, Option(metavar="R", help="Flits for each node and cycle.")] = 0.1,
    cycles: Annotated[int, Option(metavar="N", help="NoC cycles to run.")] = 1_000_000,
    seed: Annotated[int, Option(metavar="N", min=0, help="Of the random traffic.")] = 0,
    packets: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Replay these packets instead.")
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Run synthetic or listed traffic on the NoC alone.

    \b
    Examples:
      cnnc traffic --target mesh5x5 --pattern uniform --rate 0.2 --cycles 1000000
      cnnc traffic --target mesh5x5 --set noc.router=hermes --packets packets.csv
    """
    from cnnc.cli import machines
    from cnnc.inputs.settings import parse_settings
    from grammars.target.file import load_target

    machine = load_target(target, parse_settings(settings or ()))
    if packets:
        machines.listed_traffic(machine, packets, as_json)
    else:
        machines.synthetic_traffic(machine, pattern, rate, cycles, seed, as_json)


@app.command()
def targets(
    name: Annotated[str | None, Argument(metavar="[T]", help="A target to print as TOML.")] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """List targets, or print one to start from.

    \b
    Example:
      cnnc targets mesh4x4 > mine.toml
    """
    from cnnc.cli import machines
    from cnnc.inputs.settings import parse_settings

    machines.show_targets(name, parse_settings(settings or ()), as_json)
