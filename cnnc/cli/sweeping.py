"""The `sweep` command's work and summary."""

from collections.abc import Iterator
from pathlib import Path

from cnnc.cli import tables
from cnnc.cli.actions import print_json
from cnnc.cli.console import progress
from cnnc.figures import over_floor
from cnnc.sweep.results import OLD_PRICES, Result, Results
from cnnc.sweep.runner import run_sweep
from grammars.errors import InputError, printable
from grammars.tooling import units


def _area_limit(text: str | None) -> float | None:
    limit = None if text is None else units.parse(text, units.SQUARE_MILLIMETRES)
    if limit is not None and not 0 < limit < float("inf"):
        raise InputError(f"--max-area must be above 0, not {text!r}")
    return limit


def _cells(results: Results, result: Result) -> dict[str, str]:
    total, ratio = result.total, over_floor(result.total)
    return {
        "model": results.names[result.point.model],
        "point": results.label(result),
        "time": units.duration(total.seconds),
        " /floor": f"{ratio:.2f}" if ratio else "-",
        " energy": units.energy(total.energy_pj) + "*" * result.old_prices,
        " mm2": f"{result.area_mm2:.1f}",
        " Pareto": "yes" if results.is_pareto(result) else "area" * results.is_on_front(result),
    }


def _show_table(results: Results) -> None:
    good = [result for result in results.points if result.outcome.total]
    rows = [_cells(results, result) for result in good]
    headings = [
        name for name in rows[0] if any(row[name] != "-" for row in rows) or name == "model"
    ]
    tables.table(headings, ([row[name] for name in headings] for row in rows), 2)
    if " /floor" in headings:
        tables.say("/floor: time over the floor, which no mapping on that machine can beat.")
    tables.say("Pareto: yes, on the front of time and energy; area, only once area counts too.")
    for model in filter(results.incomplete, results.by_model):
        tables.say(f"{results.names[model]}: {results.incomplete(model)}")
    if any(result.old_prices for result in good):
        tables.say(f"* These {OLD_PRICES}.")


def _answers(results: Results, limit: float) -> Iterator[str]:
    for model, points in results.by_model.items():
        question = f"Fastest for {results.names[model]} within {limit:g} mm2"
        if not (best := results.fastest_within_area[model]):
            smallest = units.area(min(result.area_mm2 for result in points))
            yield f"{question}: none; the smallest takes {smallest}"
            continue
        yield f"{question}: {units.duration(best.total.seconds)} on {units.area(best.area_mm2)}"
        yield f"  {best.command}"


def sweep_and_show(
    file: Path, folder: Path, scheduler: str | None, max_area: str | None, as_json: bool
) -> None:
    with progress("sweeping") as tell:
        results = run_sweep(file, folder, scheduler, tell, _area_limit(max_area))
    failed = [result for result in results.points if result.outcome.error]
    if len(failed) == len(results.points):
        raise InputError(
            f"every point failed; the first: {failed[0].outcome.error}",
            f"see {folder / 'results.csv'}",
        )
    if as_json:
        print_json(results.to_json())
        return
    _show_table(results)
    for result in failed:
        name = results.names[result.point.model]
        tables.say(f"FAILED: {name} {results.label(result)}: {result.outcome.error}")
    for line in _answers(results, results.max_area_mm2) if results.max_area_mm2 else ():
        print(printable(line))
    count = len(results.points)
    tables.say(
        f"{count - len(failed)} of {count} points succeeded. Tables and plots are in {folder}"
    )
    print(printable(f"Open {folder / 'results.html'}"))
