"""One look for every chart. Users' names are drawn as they are, never as mathematics."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.ticker
from matplotlib.figure import Figure

from backends.atomic import replacing
from grammars.errors import printable

BLUE, ORANGE, GREEN, PURPLE, GREY = "#2f6db5", "#e08a1e", "#3a9a6b", "#8e5ba6", "#98a2ad"
_LABEL_LENGTH = 26
_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "cnnc",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
}


def short(name: str) -> str:
    """A name that fits an axis. Exporters put what tells names apart at the end."""
    name = printable(name)
    return name if len(name) <= _LABEL_LENGTH else "…" + name[1 - _LABEL_LENGTH :]


def plain_log_ticks(axis: Any) -> None:
    """Matplotlib writes its own log labels as mathematics, which is switched off here."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(
        matplotlib.ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    )
    if high < 4 * low:
        axis.set_major_locator(matplotlib.ticker.MaxNLocator(5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(matplotlib.ticker.NullFormatter())


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    """Draw and save inside this block. Sizes are in inches."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure((width, height), layout="constrained")


def save_png(drawing: Figure, path: Path) -> None:
    with replacing(path) as file:
        drawing.savefig(file, format="png", dpi=110, metadata={"Software": None})
