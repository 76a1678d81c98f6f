"""The report's charts, as inline SVG."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from cnnc.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, figure, plain_log_ticks, short
from cnnc.report.subject import Studied

LIMIT_COLOURS = {"compute": BLUE, "DRAM": ORANGE, "latency": PURPLE}
_ENERGY_COLOURS = {"idle": GREY, "MAC": BLUE, "SRAM": GREEN, "DRAM": ORANGE, "NoC": PURPLE}
_WIDE, _HALF = 11.5, 5.6
_SKEWED = 8  # one layer this much slower than most would flatten them on a linear axis


def _svg(drawing: Figure) -> Markup:
    text = io.StringIO()
    drawing.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])  # Matplotlib escapes its text


def _by_layer(drawing: Figure, names: Sequence[str], unit: str) -> Any:
    axes = drawing.add_subplot(ylabel=unit, xlim=(-0.7, len(names) - 0.3))
    every = -(-len(names) // 90)
    axes.set_xticks(
        range(0, len(names), every),
        map(short, names[::every]),
        rotation=60,
        ha="right",
        rotation_mode="anchor",
        fontsize=8,
    )
    axes.grid(axis="x", visible=False)
    return axes


def _legend(axes: Any) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderaxespad=0.2)


def time_chart(run: Studied) -> Markup:
    times = np.array([run.milliseconds(layer.cycles) for layer in run.layers])
    limits = np.array([entry.limit for entry in run.mapping.layers])
    places = np.arange(len(times))
    with figure(_WIDE, 3.8) as drawing:
        axes = _by_layer(drawing, [layer.name for layer in run.layers], "time (ms)")
        for limit, colour in LIMIT_COLOURS.items():
            if limit in limits:
                axes.bar(
                    places[limits == limit],
                    times[limits == limit],
                    color=colour,
                    label=f"limited by {limit}",
                )
        bounds = [run.milliseconds(entry.bound.cycles) for entry in run.mapping.layers]
        if times.max() > _SKEWED * np.median(times):
            axes.set(yscale="log", ylabel="time (ms, log scale)")
            axes.set_ylim(
                min(each for each in (*times, *bounds) if each > 0) / 2, 1.2 * times.max()
            )
            plain_log_ticks(axes.yaxis)
        axes.hlines(
            bounds, places - 0.4, places + 0.4, color="black", linewidth=1.8, label="lower bound"
        )
        _legend(axes)
        return _svg(drawing)


def energy_chart(run: Studied) -> Markup:
    with figure(_WIDE, 3.8) as drawing:
        axes = _by_layer(drawing, [layer.name for layer in run.layers], "energy (mJ)")
        below = np.zeros(len(run.layers))
        for part, colour in _ENERGY_COLOURS.items():
            amounts = np.array([getattr(layer.energy, part.lower()) for layer in run.layers])
            label = f"{part} {amounts.sum() / (run.measured.total.energy_pj or 1):.0%}"
            axes.bar(range(len(below)), amounts / 1e9, bottom=below, color=colour, label=label)
            below += amounts / 1e9
        axes.set_ylim(0, 1.05 * below.max() or 1)
        _legend(axes)
        return _svg(drawing)


def prediction_chart(run: Studied) -> Markup:
    simulated = np.array([run.milliseconds(max(layer.cycles, 1)) for layer in run.layers])
    predicted = np.array([run.milliseconds(entry.predicted.cycles) for entry in run.mapping.layers])
    errors = 100 * (predicted / simulated - 1)
    with figure(_HALF, 3.8) as drawing:
        axes = drawing.add_subplot(
            xlabel="simulated time of a layer (ms)",
            ylabel="predicted against simulated (%)",
            xscale="log",
        )
        axes.axhline(0, color="black", linewidth=0.8)
        axes.scatter(simulated, errors, color=BLUE, s=22, alpha=0.8)
        reach = max(5, 1.2 * np.abs(errors).max())
        axes.set_ylim(-reach, reach)
        plain_log_ticks(axes.xaxis)
        return _svg(drawing)


def roofline_chart(run: Studied) -> Markup:
    """Layers that never touch the DRAM, or have no MACs, have no place on it."""
    peak, bandwidth = run.target.mac_units, run.target.dram_words_per_cycle
    shown = [
        (layer, entry.limit)
        for layer, entry in zip(run.layers, run.mapping.layers, strict=True)
        if layer.macs and layer.dram_words
    ]
    intensities = [peak / bandwidth, *(layer.macs / layer.dram_words for layer, _ in shown)]
    corners = np.array([min(intensities) / 2, peak / bandwidth, max(intensities) * 2])
    with figure(_HALF, 3.8) as drawing:
        axes: Any = drawing.add_subplot(
            xlabel="MACs for each DRAM word",
            ylabel="MACs in each cycle",
            xscale="log",
            yscale="log",
        )
        axes.plot(
            corners,
            np.minimum(corners * bandwidth, peak),
            color="black",
            label=f"roof: {bandwidth:g} words and {peak} MACs a cycle",
        )
        for limit, colour in LIMIT_COLOURS.items():
            if points := [
                (layer.macs / layer.dram_words, layer.macs / layer.cycles)
                for layer, own in shown
                if own == limit
            ]:
                axes.scatter(
                    *zip(*points, strict=True),
                    color=colour,
                    s=22,
                    alpha=0.8,
                    label=f"limited by {limit}",
                )
        plain_log_ticks(axes.xaxis)
        plain_log_ticks(axes.yaxis)
        axes.legend(loc="lower right")
        return _svg(drawing)


def comparison_chart(runs: Sequence[Studied]) -> Markup:
    """A layer that one bundle fuses into another counts there, in both."""
    owners: dict[str, str] = {}
    for layer in sorted(
        (layer for run in runs for layer in run.layers), key=lambda layer: -len(layer.nodes)
    ):
        owner = owners.get(layer.nodes[0], layer.name)
        owners = dict.fromkeys(layer.nodes, owner) | owners
    names = list(dict.fromkeys(owners[layer.nodes[0]] for run in runs for layer in run.layers))
    with figure(_WIDE, 3.8) as drawing:
        axes = _by_layer(drawing, names, "time (ms)")
        for run, offset, colour in zip(runs, (-0.2, 0.2), (BLUE, GREY), strict=True):
            places = [names.index(owners[layer.nodes[0]]) for layer in run.layers]
            times = np.bincount(
                places, [run.milliseconds(layer.cycles) for layer in run.layers], len(names)
            )
            axes.bar(
                np.arange(len(names)) + offset, times, 0.4, color=colour, label=" " + run.label
            )
        _legend(axes)
        return _svg(drawing)
