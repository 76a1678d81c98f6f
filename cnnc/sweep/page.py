"""A sweep as one HTML file that works offline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import log
from pathlib import Path

from matplotlib.ticker import LogLocator, MaxNLocator

from cnnc.command_line import assignments
from cnnc.pages import write_html
from cnnc.sweep.results import OLD_PRICES, Result, Results
from grammars.errors import printable
from grammars.target.file import spell

MOST_POINTS = 2000  # of each model; those on the front come first
_LOG_FROM = 8  # an axis whose ends are this many times apart is logarithmic
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 528, 12, 276  # of a chart's plotting area, in pixels


@dataclass(frozen=True)
class Axis:
    title: str
    value: Callable[[Result], float]
    low: float
    high: float
    pixels: tuple[int, int]

    @staticmethod
    def over(
        results: Sequence[Result],
        title: str,
        value: Callable[[Result], float],
        pixels: tuple[int, int],
    ) -> "Axis":
        values = list(map(value, results))
        return Axis(title, value, min(values) / 1.08, max(values) * 1.08 or 1, pixels)

    @property
    def is_log(self) -> bool:
        return 0 < _LOG_FROM * self.low < self.high

    @property
    def ticks(self) -> list[float]:
        steps = (1, 2, 5) if self.high < 300 * self.low else (1,)
        locator = LogLocator(subs=steps) if self.is_log else MaxNLocator(6, steps=[1, 2, 5, 10])
        ticks = locator.tick_values(self.low, self.high)
        return [tick for tick in ticks if self.low <= tick <= self.high]

    def place(self, value: float) -> float:
        at, low, high = map(log if self.is_log else float, (value, self.low, self.high))
        start, end = self.pixels
        return round(start + (end - start) * (at - low) / (high - low), 1)

    def of(self, result: Result) -> float:
        return self.place(self.value(result))


@dataclass(frozen=True)
class Chart:
    across: Axis
    up: Axis
    results: Sequence[Result]

    @property
    def staircase(self) -> str:
        """An SVG path along the least time to be had at each cost or below."""
        steps: list[tuple[float, float]] = []
        for x, same in groupby(sorted(self.results, key=self.across.of), self.across.of):
            y = max(map(self.up.of, same))
            if not steps or y > steps[-1][1]:
                steps.append((x, y))
        return "M{} {}".format(*steps[0]) + "".join(f"H{x}V{y}" for x, y in steps) + f"H{_RIGHT}"


def _charts(results: Sequence[Result]) -> list[Chart]:
    time = Axis.over(results, "time (ms)", lambda r: r.total.seconds * 1e3, (_BOTTOM, _TOP))
    area = Axis.over(results, "area (mm²)", lambda r: r.area_mm2, (_LEFT, _RIGHT))
    energy = Axis.over(results, "energy (mJ)", lambda r: r.total.energy_pj / 1e9, (_LEFT, _RIGHT))
    return [Chart(area, time, results), Chart(energy, time, results)]


def _shown(results: Results, model: str) -> list[Result]:
    """Fastest first."""
    ranked = sorted(results.by_model[model], key=lambda r: (not results.is_on_front(r), r.costs))
    return sorted(ranked[:MOST_POINTS], key=lambda result: result.costs)


def write_page(results: Results, title: str, path: Path) -> None:
    write_html(
        path,
        "cnnc.sweep",
        "page.html.j2",
        {"spell": spell, "assignments": assignments, "printable": printable, "charts": _charts},
        title=title,
        results=results,
        shown={model: _shown(results, model) for model in results.by_model},
        failed=[result for result in results.points if result.outcome.error],
        numbers={result: number for number, result in enumerate(results.points)},
        old_prices=OLD_PRICES,
        most=MOST_POINTS,
    )
