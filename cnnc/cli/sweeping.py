"""The `sweep` command's work and summary."""

from pathlib import Path

from cnnc.cli import tables
from cnnc.cli.actions import print_json
from cnnc.cli.console import progress
from cnnc.sweep.runner import run_sweep
from grammars.errors import InputError
from grammars.tooling import units


def sweep_and_show(file: Path, folder: Path, scheduler: str | None, as_json: bool) -> None:
    with progress("sweeping") as tell:
        results = run_sweep(file, folder, scheduler, tell)
    failed = [result for result in results.points if result.outcome.error]
    if len(failed) == len(results.points):
        raise InputError(
            f"every point failed; the first: {failed[0].outcome.error}",
            f"see {folder / 'results.csv'}",
        )
    if as_json:
        print_json(results.to_json())
        return
    rows = [
        (
            result.point.model,
            results.label(result),
            units.duration(total.seconds),
            units.energy(total.energy_pj),
            "yes" * results.is_pareto(result),
        )
        for result in results.points
        if (total := result.outcome.total)
    ]
    tables.table(("model", "point", "time", " energy", " Pareto"), rows, 2)
    tables.say(*(f"FAILED: {r.point.model} {results.label(r)}: {r.outcome.error}" for r in failed))
    tables.say(
        f"{len(rows)} of {len(results.points)} points succeeded. Tables and plots are in {folder}"
    )
