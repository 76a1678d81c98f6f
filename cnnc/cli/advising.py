"""The `advise` command's work and summary."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cnnc import api
from cnnc.advice.result import NO_LOSS, Advice, Change
from cnnc.cli import tables
from cnnc.cli.actions import print_json
from cnnc.cli.console import progress
from cnnc.command_line import compile_command
from cnnc.figures import incomplete
from grammars.errors import printable
from grammars.tooling import units


def _relative(new: float, old: float) -> str:
    percent = round(100 * (new / old - 1)) if old else 0
    return f"{percent:+}%" if percent else "0%"


def _row(time: str, speed: str, energy: str, area: str, change: str) -> str:
    return f"{time:<8} {speed:>6} {energy:>14} {area:>12}  {change}"


def _show_changes(changes: Sequence[Change], baseline: Change) -> None:
    """Each row has its flags beneath it, on a line that never wraps, so that it can be pasted."""
    print(_row("time", "speed", "energy", "area mm2", "change"))
    for change in changes:
        energy = _relative(change.energy_pj, baseline.energy_pj)
        area = _relative(change.area_mm2, baseline.area_mm2)
        cells = (
            units.duration(change.seconds),
            f"{baseline.seconds / change.seconds:.2f}x",
            f"{units.energy(change.energy_pj)} {energy:>5}",
            f"{change.area_mm2:.1f} {area:>5}",
        )
        own = (setting for setting in change.set if setting not in baseline.set)
        print(_row(*cells, change.description))
        print("   ", *(f"--set {shlex.quote(setting)}" for setting in own))


def _show(advice: Advice, title: str) -> None:
    baseline = advice.baseline
    floor = baseline.floor_cycles
    tables.say(
        f"Predicted for {title}: {units.duration(baseline.seconds)}"
        + (f" ({baseline.cycles / floor:.2f}x its floor)" if floor else "")
        + f", {units.energy(baseline.energy_pj)}, {units.area(baseline.area_mm2)}"
    )
    if baseline.host_trips:
        tables.say(incomplete(baseline.host_trips))
    gains = [each for each in advice.changes if each.seconds < baseline.seconds * (1 - NO_LOSS)]
    for heading, changes, otherwise in (
        ("Faster:", gains, "No change makes it faster."),
        (
            f"Can be removed, for at most {NO_LOSS:.0%} more time or energy:",
            advice.removable,
            "Nothing can be removed without a loss.",
        ),
    ):
        tables.say("", heading if changes else otherwise)
        if changes:
            _show_changes(changes, baseline)
    if rest := [each for each in advice.changes if each not in (*gains, *advice.removable)]:
        speeds = (f"{each.description} ({baseline.seconds / each.seconds:.2f}x)" for each in rest)
        tables.say("", f"No faster: {', '.join(speeds)}.")


def advise_and_show(model: Path, target: str, as_json: bool, **options: Any) -> None:
    with progress("compiling other machines") as tell:
        advice = api.advise(model, target, progress=tell, **options)
    if as_json:
        print_json(advice.to_json())
        return
    _show(advice, " ".join((model.stem, "on", Path(target).stem, *advice.baseline.set)))
    best = min((advice.baseline, *advice.changes), key=lambda change: change.seconds)
    command = compile_command(
        str(model),
        target,
        best.set,
        shapes=options["input_shapes"],
        values=options["input_values"],
        **{name: options[name] for name in ("strategy", "objective", "conv_only")},
    )
    print(printable(f"Next: {command}"))
