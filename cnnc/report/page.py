"""Putting the report together."""

from collections.abc import Callable, Sequence
from pathlib import Path

from cnnc import figures, summary
from cnnc.pages import write_html
from cnnc.report import along, charts
from cnnc.report.detail import details
from cnnc.report.subject import study
from grammars.errors import printable
from grammars.target.area import area_of
from grammars.tooling import units

_FILTERS: dict[str, Callable[..., object]] = {
    "count": units.count,
    "brief": figures.brief,
    "plural": summary.plural,
    "area_text": figures.area_text,
    "area": lambda target: area_of(target).total,
    "hardware_settings": figures.hardware_settings,
}


def write_report(
    folders: Sequence[Path], path: Path, progress: Callable[[float], None] = lambda _: None
) -> None:
    """Report on the first bundle, and compare it with the second if there is one."""
    labels = [folder.resolve().name for folder in folders]
    if len(set(labels)) < len(labels):
        labels = [str(folder) for folder in folders]
    runs = [
        study(folder, printable(label), progress)
        for folder, label in zip(folders, labels, strict=True)
    ]
    write_html(
        path,
        "cnnc.report",
        "report.html.j2",
        _FILTERS,
        runs=runs,
        run=runs[0],
        labels=summary.LABELS,
        headings=summary.Cells._fields,
        details=details(runs[0]),
        charts=charts,
        along=along,
    )
