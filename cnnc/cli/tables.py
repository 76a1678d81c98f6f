"""Results as text that fits 100 columns, with or without a terminal."""

import shlex
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from backends.mapping_file import MappingFile
from cnnc import summary
from cnnc.verification.result import Verification
from grammars.bundle.manifest import Manifest
from grammars.bundle.results import Performance
from grammars.errors import printable
from grammars.target.file import changed_settings
from grammars.tooling import units

WIDTH = 100
_HOST_NAMES_SHOWN = 6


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


def show_performance(
    title: str, performance: Performance, manifest: Manifest, mapping: MappingFile | None
) -> None:
    target, total = manifest.target, performance.total
    cores = f"{target.mesh.cores} core{'s' * (target.mesh.cores > 1)}"
    say(
        f"{title}: {manifest.model} on {target.name} ({cores})"
        + (f", strategy {mapping.strategy}" if mapping else "")
    )
    if settings := changed_settings(target):
        say(f"With {', '.join(settings)}")
    table(
        summary.Cells._fields,
        (row.cells(target) for row in summary.rows(performance, mapping)),
        2,
        total=True,
    )
    say(
        f"{total.cycles:,} core cycles, {units.count(total.macs)} MACs. "
        "ratio: time over bound. MAC: use of all MAC units. DRAM: words."
    )
    by_reason = defaultdict(list)
    for node in manifest.host_nodes:
        by_reason[node.op, node.reason].append(node.name)
    if by_reason:
        say("On the host, not timed and not in the total:")
    for (op, reason), names in by_reason.items():
        more = f" and {len(names) - _HOST_NAMES_SHOWN} more" * (len(names) > _HOST_NAMES_SHOWN)
        say(f"  {op} ({reason}): {', '.join(names[:_HOST_NAMES_SHOWN])}{more}")


def _percent(error: float | None) -> str:
    return "-" if error is None else f"{error:.3%}" if error < 10 else ">1000%"


def _difference(predicted: float, measured: float) -> str:
    return f"{predicted / measured - 1:+.1%}" if measured else "-"


def show_verification(result: Verification) -> None:
    headings = ("layer", "bit-exact", " float error", " saturations", " cycles", " predicted")
    layers = zip(result.layers, result.predicted.layers, result.measured.layers, strict=True)
    table(
        headings,
        (
            (
                check.name,
                f"{check.mismatches} wrong" if check.mismatches else "yes",
                _percent(check.error),
                str(check.saturations),
                f"{measured.cycles:,}",
                _difference(predicted.cycles, measured.cycles),
            )
            for check, predicted, measured in layers
        ),
    )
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
            else f"{_percent(error)} from ONNX Runtime (relative L2)"
        )
        say(f"Output {name!r}: {outcome}")
    say(*(f"FAILED: {failure}" for failure in result.failures))
    if result.passed:
        say(f"Verified{' with seeded weights' * result.seeded_weights}: every layer is bit-exact.")


def show_next(command: str, folder: Path) -> None:
    print(printable(f"Next: cnnc {command} {shlex.quote(str(folder))}"))
