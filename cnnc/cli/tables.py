"""Results as text that fits 100 columns, with or without a terminal."""

import shlex
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from cnnc.figures import area_text, brief, hardware_settings
from cnnc.summary import Cells, Summary, listed, plural
from cnnc.verification.result import Verification
from grammars.bundle.manifest import Manifest
from grammars.errors import printable
from grammars.tooling import units

WIDTH = 100
_SHAPE_WIDTH = 44
_HOST_NAMES_SHOWN = 6
_LONG_NETWORK, _STEPS_SHOWN = 24, 12  # past so many steps, a table shows only so many


def _console() -> Console:
    return Console(width=WIDTH, highlight=False, markup=False, emoji=False)


def say(*lines: str) -> None:
    for line in lines:
        _console().print(printable(line))


def table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    text_columns: int = 1,
    total: bool = False,
) -> None:
    """The first columns hold text, which wraps. The others hold figures, which never do."""
    grid = Table(box=None, pad_edge=False, padding=(0, 0, 0, 1), header_style="bold")
    body = list(rows)
    for at, heading in enumerate(headings):
        if at < text_columns:
            grid.add_column(heading, overflow="fold")
        else:
            grid.add_column(heading, justify="right", no_wrap=True)
    for row in body:
        grid.add_row(
            *(Text(printable(cell)) for cell in row),
            style="bold" if total and row is body[-1] else None,
        )
    _console().print(grid)


def _say_item(mark: str, text: str) -> None:
    """Lines after the first are indented under it."""
    lines = textwrap.wrap(printable(text), WIDTH - len(mark), break_on_hyphens=False)
    say(mark + lines[0], *(" " * len(mark) + line for line in lines[1:]))


def _show_opening(title: str, summary: Summary) -> None:
    manifest, mapping, target = summary.manifest, summary.mapping, summary.manifest.target
    say(
        f"{title}: {manifest.model} on {target.name} ({plural(target.mesh.cores, 'core')})"
        + (f", strategy {mapping.strategy}" if mapping else "")
    )
    if settings := hardware_settings(target):
        say(f"With {', '.join(settings)}")
    say(f"Area {area_text(target)}", "", summary.headline)
    if summary.incomplete:
        say(summary.incomplete)
    if summary.sentences:
        say("The largest causes of the time above the floor:")
    for number, sentence in enumerate(summary.sentences, 1):
        _say_item(f"  {number}. ", sentence)


def _step_table(rows: Sequence[Cells]) -> None:
    """Where names and shapes do not fit side by side, each shape goes under its name."""
    widths = (max(map(len, column)) + 1 for column in zip(Cells._fields, *rows, strict=True))
    if sum(widths) <= WIDTH + 1:
        table(Cells._fields, rows, 2, total=True)
        return
    lines: list[Sequence[str]] = []
    for row in rows:
        lines.append((row.layer, *row[2:]))
        lines += [(f"  {line}",) for line in textwrap.wrap(row.shape, _SHAPE_WIDTH)]
    table(("layer, and its shape", *Cells._fields[2:]), lines, total=True)


def _show_steps(summary: Summary, all_steps: bool) -> None:
    total, count = summary.performance.total, len(summary.rows)
    is_cut = count > _LONG_NETWORK and not all_steps
    if is_cut:
        say(f"The {_STEPS_SHOWN} slowest of {count} steps (--all shows every one, in order):")
    rows = summary.slowest_rows(_STEPS_SHOWN) if is_cut else summary.rows
    _step_table([*rows, summary.total_row])
    say(
        f"{total.cycles:,} core cycles, {units.count(total.macs)} MACs. "
        "MAC: use of all MAC units. DRAM: words. cause: the largest."
    )


def _show_host(manifest: Manifest) -> None:
    by_reason = defaultdict(list)
    for node in manifest.host_nodes:
        by_reason[node.op, node.reason].append(node.name)
    if by_reason:
        say("On the host, not timed and not in the total:")
    for (op, reason), names in by_reason.items():
        _say_item("  ", f"{op} ({reason}): {listed(names, _HOST_NAMES_SHOWN)}")


def show_performance(title: str, summary: Summary, all_steps: bool) -> None:
    _show_opening(title, summary)
    say("")
    _show_steps(summary, all_steps)
    _show_host(summary.manifest)


def _percent(error: float | None) -> str:
    return "-" if error is None else f"{error:.3%}" if error < 10 else ">1000%"


def _difference(predicted: float, measured: float) -> str:
    return f"{predicted / measured - 1:+.1%}" if measured else "-"


def _show_checks(result: Verification, all_steps: bool) -> None:
    """A failure shows every step, since the first whose error jumps is the one at fault."""
    shown, count = {check.name for check in result.layers}, len(result.layers)
    if count > _LONG_NETWORK and result.passed and not all_steps:
        ranked = sorted(result.layers, key=lambda check: (-check.saturations, -(check.error or 0)))
        shown = {check.name for check in ranked[:_STEPS_SHOWN]}
        say(f"The {len(shown)} least accurate of {count} steps (--all shows every one):")
    headings = ("layer", "bit-exact", " float error", " saturations", " cycles", " predicted")
    layers = zip(result.layers, result.predicted.layers, result.measured.layers, strict=True)
    table(
        headings,
        (
            (
                brief(check.name),
                f"{check.mismatches} wrong" if check.mismatches else "yes",
                _percent(check.error),
                str(check.saturations),
                f"{measured.cycles:,}",
                _difference(predicted.cycles, measured.cycles),
            )
            for check, predicted, measured in layers
            if check.name in shown
        ),
    )


def show_verification(result: Verification, all_steps: bool) -> None:
    _show_checks(result, all_steps)
    predicted, measured = vars(result.predicted.total), vars(result.measured.total)
    labels = {"cycles": "cycles", "dram_words": "DRAM words", "energy_pj": "energy"}
    say(
        "Predicted against simulated: "
        + ", ".join(
            f"{label} {_difference(predicted[key], measured[key])}" for key, label in labels.items()
        )
    )
    for name, error in result.output_errors.items():
        outcome = (
            "not compared"
            if error is None
            else f"{_percent(error)} from {result.reference} (relative L2)"
        )
        say(f"Output {name!r}: {outcome}")
    say(*result.notes, *(f"FAILED: {failure}" for failure in result.failures))
    if result.passed:
        say(f"Verified{' with seeded weights' * result.seeded_weights}: every layer is bit-exact.")


def show_next(command: str, folder: Path) -> None:
    print(printable(f"Next: cnnc {command} {shlex.quote(str(folder))}"))
