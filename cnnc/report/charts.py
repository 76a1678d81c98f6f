"""The report's charts that have a point for each step, as inline SVG."""

import io
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from cnnc.plotting import BLUE, ORANGE, PURPLE, figure, plain_log_ticks
from cnnc.report.subject import Studied

LIMIT_COLOURS = {"compute": BLUE, "DRAM": ORANGE, "latency": PURPLE}
_HALF = 5.6


def svg(drawing: Figure) -> Markup:
    text = io.StringIO()
    drawing.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])  # Matplotlib escapes its text


def prediction_chart(run: Studied) -> Markup:
    simulated = np.array([run.milliseconds(max(layer.cycles, 1)) for layer in run.layers])
    predicted = np.array([run.milliseconds(entry.predicted.cycles) for entry in run.mapping.layers])
    errors = 100 * (predicted / simulated - 1)
    with figure(_HALF, 3.8) as drawing:
        axes = drawing.add_subplot(
            xlabel="simulated time of a step (ms)",
            ylabel="predicted against simulated (%)",
            xscale="log",
        )
        axes.axhline(0, color="black", linewidth=0.8)
        axes.scatter(simulated, errors, color=BLUE, s=22, alpha=0.8)
        reach = max(5, 1.2 * np.abs(errors).max())
        axes.set_ylim(-reach, reach)
        plain_log_ticks(axes.xaxis)
        return svg(drawing)


def roofline_chart(run: Studied) -> Markup:
    """Steps that never touch the DRAM, or have no MACs, have no place on it."""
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
        return svg(drawing)
