"""What the commands do once their arguments are parsed."""

import json
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np

from backends.atomic import replacing
from backends.mapping_file import MappingFile, read_mapping
from cnnc import api
from cnnc.cli import tables
from cnnc.cli.console import progress
from cnnc.figures import area_json
from cnnc.inputs.samples import sample_files
from cnnc.inputs.settings import parse_numbers
from cnnc.summary import Summary
from cnnc.verification.result import Verification
from grammars.bundle.arrays import write_arrays
from grammars.bundle.folder import read_manifest
from grammars.bundle.results import Performance
from grammars.errors import BundleError, InputError, printable


def prepare_simulator() -> None:
    """Beside the mapping, so that an empty JIT cache is filled on all CPUs."""

    def quietly() -> None:
        with suppress(Exception):  # the simulation meets the same error, and reports it
            import_module("runtime_sim.step").prepare()

    Thread(target=quietly, daemon=True).start()


def scaling(mean: str | None, std: str | None) -> dict[str, Any]:
    return {"mean": parse_numbers("--mean", mean), "std": parse_numbers("--std", std)}


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps(data))


def print_ir(title: str, text: str, to_stderr: bool) -> None:
    print(f"=== {printable(title)} ===\n{text}\n", file=sys.stderr if to_stderr else sys.stdout)


def _summary(performance: Performance, folder: Path) -> Summary:
    manifest = read_manifest(folder)
    mapping: MappingFile | None = None
    with suppress(BundleError):  # it only adds columns and causes
        mapping = read_mapping(folder, manifest)
    return Summary(performance, manifest, mapping)


def _as_json(summary: Summary) -> dict[str, Any]:
    causes = {"above_floor": summary.split.to_json() if summary.split else None}
    return summary.performance.to_json() | area_json(summary.manifest.target) | causes


def _simulate(folder: Path, **options: Any) -> Performance:
    with progress("simulating") as report:
        return api.simulate(folder, progress=report, **options)


def _verify(folder: Path, **options: Any) -> Verification:
    with progress("verifying") as report:
        return api.verify(folder, progress=report, **options)


def _exit_if_failed(result: Verification) -> None:
    if not result.passed:
        print(f"error: verification failed: {printable(result.failures[0])}", file=sys.stderr)
        sys.exit(1)


def after_compiling(
    bundle: api.Bundle, simulates: bool, verifies: bool, as_json: bool, all_steps: bool
) -> None:
    predicted, folder = bundle.predicted, bundle.path
    checked = _verify(folder) if verifies else None
    measured = None if not simulates else checked.measured if checked else _simulate(folder)
    summary = _summary(measured or predicted, folder)
    if as_json:
        data = _as_json(summary) | {"bundle": str(folder)}
        data |= {"predicted": predicted.to_json()} if measured else {}
        print_json(data | ({"verification": checked.to_json()} if checked else {}))
    else:
        tables.show_performance("Simulated" if measured else "Predicted", summary, all_steps)
        if checked:
            print()
            tables.show_verification(checked, all_steps)
        tables.show_next("report" if checked else "verify" if measured else "simulate", folder)
    if checked:
        _exit_if_failed(checked)


def simulate(folder: Path, as_json: bool, all_steps: bool, **options: Any) -> None:
    summary = _summary(_simulate(folder, **options), folder)
    if as_json:
        print_json(_as_json(summary))
    else:
        tables.show_performance("Simulated", summary, all_steps or bool(options["layers"]))
        tables.show_next("report", folder)


def verify(folder: Path, as_json: bool, all_steps: bool, **options: Any) -> None:
    result = _verify(folder, **options)
    if as_json:
        print_json(result.to_json())
    else:
        tables.show_verification(result, all_steps)
    _exit_if_failed(result)


def run(folder: Path, source: Path, destination: Path, as_json: bool, **options: Any) -> None:
    if destination.resolve() == source.resolve():
        raise InputError(f"--output would overwrite the input {source}")
    if source.is_dir() and destination.resolve().is_relative_to(source.resolve()):
        message = f"--output lies in {source}, where it would be taken for an input"
        raise InputError(message, "write it elsewhere")
    with replacing(destination) as file, progress("running") as report:
        outputs = api.run(folder, source, progress=report, **options)
        if sequences := [name for name, value in outputs.items() if isinstance(value, list)]:
            raise InputError(
                f"output {sequences[0]!r} is a sequence, which .npz cannot hold",
                "use cnnc.run from Python",
            )
        if destination.suffix != ".npy":
            write_arrays(file, outputs)
        elif len(outputs) == 1:
            np.save(file, next(iter(outputs.values())), allow_pickle=False)
        else:
            message = f"an .npy file holds one array, but there are {len(outputs)} outputs"
            raise InputError(message, "name an .npz file")
    shapes = {name: array.shape for name, array in outputs.items()}
    if as_json:
        files = [str(file) for file in sample_files(source)]
        print_json({"output": str(destination), "shapes": shapes, "files": files})
    else:
        tables.say(
            f"Wrote {destination}: "
            + ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        )
