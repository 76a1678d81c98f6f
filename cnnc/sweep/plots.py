"""A sweep's plots: energy against time, and the layers of the points on the Pareto front."""

from pathlib import Path
from typing import Any

from cnnc.plotting import BLUE, GREY, figure, plain_log_ticks, save_png, short
from cnnc.sweep.results import Result, Results

_MOST_MODELS, _MOST_LABELS = 24, 8


def _place(result: Result) -> tuple[float, float]:
    assert result.outcome.total
    return result.outcome.total.seconds * 1e3, result.outcome.total.energy_pj / 1e9


def _front(results: Results, model: str) -> list[Result]:
    return sorted(filter(results.is_pareto, results.by_model[model]), key=_place)


def _pareto(axes: Any, results: Results, model: str) -> None:
    front = _front(results, model)
    axes.scatter(*zip(*map(_place, results.by_model[model]), strict=True), color=GREY, s=18)
    axes.plot(*zip(*map(_place, front), strict=True), color=BLUE, drawstyle="steps-post")
    for result in front[:_MOST_LABELS]:
        axes.scatter(*_place(result), s=45, zorder=3, label=" " + results.label(result))
    axes.set(xlabel="time (ms)", ylabel="energy (mJ)", xscale="log")
    plain_log_ticks(axes.xaxis)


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
            label=" " + results.label(result),
        )
    axes.set_xticks(range(len(names)), map(short, names), rotation=90, fontsize=7)
    axes.set(ylabel="time (ms)", ylim=(0, None))


def draw(results: Results, folder: Path) -> None:
    models = list(results.by_model)[:_MOST_MODELS]
    for name, plot in (("pareto.png", _pareto), ("layers.png", _layers)) if models else ():
        with figure(11, 3.8 * len(models)) as drawing:
            for at, model in enumerate(models, 1):
                axes = drawing.add_subplot(len(models), 1, at, title=Path(model).name)
                plot(axes, results, model)
                axes.legend(title="Pareto front", loc="upper left", bbox_to_anchor=(1, 1))
            save_png(drawing, folder / name)
