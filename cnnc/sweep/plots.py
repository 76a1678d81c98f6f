"""A sweep's plots: energy against time, time against area, and the layers of the best points."""

from pathlib import Path
from typing import Any

from cnnc.figures import brief
from cnnc.plotting import BLUE, GREY, ORANGE, figure, plain_log_ticks, save_png, short
from cnnc.sweep.results import Result, Results

_MOST_MODELS, _MOST_LABELS = 24, 8


def _place(result: Result) -> tuple[float, float]:
    return result.total.seconds * 1e3, result.total.energy_pj / 1e9


def _label(results: Results, result: Result) -> str:
    """The space keeps Matplotlib from hiding a label that starts with an underscore."""
    return f" {results.label(result)}{' (old prices)' * result.old_prices}"


def _front(results: Results, model: str) -> list[Result]:
    return sorted(filter(results.is_pareto, results.by_model[model]), key=_place)


def _pareto(axes: Any, results: Results, model: str) -> None:
    front = _front(results, model)
    axes.scatter(*zip(*map(_place, results.by_model[model]), strict=True), color=GREY, s=18)
    axes.plot(*zip(*map(_place, front), strict=True), color=BLUE, drawstyle="steps-post")
    for result in front[:_MOST_LABELS]:
        axes.scatter(*_place(result), s=45, zorder=3, label=_label(results, result))
    if old := [_place(result) for result in results.by_model[model] if result.old_prices]:
        axes.scatter(*zip(*old, strict=True), s=110, color="none", ec=GREY, label="old prices")
    axes.set(xlabel="time (ms)", ylabel="energy (mJ)", xscale="log")
    plain_log_ticks(axes.xaxis)


def _by_area(result: Result) -> tuple[float, float]:
    return result.area_mm2, result.total.seconds * 1e3


def _area(axes: Any, results: Results, model: str) -> None:
    """The staircase of the points that are faster than every smaller one."""
    points, stairs = sorted(results.by_model[model], key=_by_area), list[Result]()
    for result in points:
        if not stairs or result.total.seconds < stairs[-1].total.seconds:
            stairs.append(result)
    axes.scatter(*zip(*map(_by_area, points), strict=True), color=GREY, s=18)
    axes.plot(*zip(*map(_by_area, stairs), strict=True), color=BLUE, drawstyle="steps-post")
    for number, result in enumerate(stairs[: 2 * _MOST_LABELS], 1):
        label = f"{number}: {results.label(result)}"
        axes.scatter(*_by_area(result), color=BLUE, s=30, zorder=3, label=label)
        side = (-5, -11) if number % 2 == 0 else (12, 5)  # neighbours may all but coincide
        axes.annotate(number, _by_area(result), side, textcoords="offset points", ha="right")
    if limit := results.max_area_mm2:
        axes.axvline(limit, color=ORANGE, linestyle="--")
        if best := results.fastest_within_area[model]:
            label = f"fastest within {limit:g} mm²"
            axes.scatter(*_by_area(best), s=160, color="none", ec=ORANGE, lw=2, label=label)
    axes.set(xlabel="area (mm²)", ylabel="time (ms)", ylim=(0, None))


def _layers(axes: Any, results: Results, model: str) -> None:
    """Points fuse layers differently, so each has only some of the names."""
    front = _front(results, model)[:_MOST_LABELS]
    longest_first = sorted((result.outcome.layers for result in front), key=len, reverse=True)
    names = list(dict.fromkeys(row.layer for rows in longest_first for row in rows))
    for result in front:
        rows = result.outcome.layers
        axes.plot(
            [names.index(row.layer) for row in rows],
            [row.seconds * 1e3 for row in rows],
            "o",
            markersize=4,
            label=_label(results, result),
        )
    axes.set_xticks(range(len(names)), map(short, map(brief, names)), rotation=90, fontsize=7)
    axes.set(ylabel="time (ms)", ylim=(0, None))


def draw(results: Results, folder: Path) -> None:
    models = list(results.by_model)[:_MOST_MODELS]
    plots = (("pareto.png", _pareto), ("area.png", _area), ("layers.png", _layers))
    for name, plot in plots if models else ():
        with figure(11, 3.8 * len(models)) as drawing:
            for at, model in enumerate(models, 1):
                axes = drawing.add_subplot(len(models), 1, at, title=short(results.names[model]))
                plot(axes, results, model)
                axes.legend(title="Pareto front", loc="upper left", bbox_to_anchor=(1, 1))
            save_png(drawing, folder / name)
