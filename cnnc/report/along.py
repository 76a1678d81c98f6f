"""The charts that have a bar for each step, in the order of the network."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from backends.mapping_file import LayerMapping
from cnnc.causes import Cause, Split, Traffic
from cnnc.figures import brief
from cnnc.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, figure, short
from cnnc.report.charts import svg
from cnnc.report.subject import Studied
from cnnc.summary import LABELS

FLOOR_COLOUR, _PALE = "#3d4653", "#d9dee4"
CAUSE_COLOURS = {
    Cause.IMBALANCE: GREEN,
    Cause.FEATURE_MAPS: ORANGE,
    Cause.RELOADS: "#c0392b",
    Cause.PARTIAL_SUMS: PURPLE,
    Cause.IDLE_LANES: BLUE,
    Cause.IDLE_CORES: "#8fc1ea",
    Cause.WAITING: "#b9c0c8",
}
_ENERGY_COLOURS = {"idle": GREY, "MAC": BLUE, "SRAM": GREEN, "DRAM": ORANGE, "NoC": PURPLE}
_WIDE, _MOST_LABELS = 11.5, 70

Stack = Mapping[str, tuple[str, Sequence[float]]]  # for each label, a colour and each step's amount


def _name_steps(axes: Any, names: Sequence[str]) -> None:
    """Names that are many or long give way to the numbers in the table of steps."""
    labels = list(map(brief, names))
    if len(labels) <= _MOST_LABELS and all(short(label) == label for label in labels):
        slanted = {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "fontsize": 8}
        axes.set_xticks(range(len(labels)), labels, **slanted)
    else:
        numbers = MaxNLocator(25, integer=True, steps=[1, 2, 5, 10]).tick_values(1, len(names))
        shown = sorted({1, *(int(number) for number in numbers if 1 <= number <= len(names))})
        axes.set_xticks([number - 1 for number in shown], map(str, shown))
        axes.set_xlabel("step")
    axes.set_xlim(-0.7, len(names) - 0.3)
    axes.grid(axis="x", visible=False)


def _link_steps(axes: Any, count: int) -> None:
    """An unseen column over each step, which the page's script names and makes clickable."""
    for at in range(count):
        look = {
            "transform": axes.get_xaxis_transform(),
            "alpha": 0,
            "zorder": 3,
            "in_layout": False,
        }
        axes.add_artist(Rectangle((at - 0.5, 0), 1, 1, url=f"#layer-{at}", **look))


def _legend(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=8, borderaxespad=0.2)


def _stacked(run: Studied, unit: str, stack: Stack) -> Markup:
    with figure(_WIDE, 3.6) as drawing:
        axes, below = drawing.add_subplot(ylabel=unit), np.zeros(len(run.layers))
        for label, (colour, amounts) in stack.items():
            if len(at := np.flatnonzero(amounts)):
                axes.bar(at, np.take(amounts, at), bottom=below[at], color=colour, label=label)
                below += amounts
        axes.set_ylim(0, 1.05 * below.max() or 1)
        _name_steps(axes, [layer.name for layer in run.layers])
        _link_steps(axes, len(below))
        _legend(axes)
        return svg(drawing)


def time_chart(run: Studied, split: Split | None) -> Markup:
    def times(cycles: Sequence[int]) -> list[float]:
        return list(map(run.milliseconds, cycles))

    if not split:
        return _stacked(run, "time (ms)", {"time": (BLUE, times([x.cycles for x in run.layers]))})
    stack = {"floor": (FLOOR_COLOUR, times([step.floor_cycles for step in split.steps]))}
    for cause, colour in CAUSE_COLOURS.items():
        stack[LABELS[cause]] = colour, times([step.cycles[cause] for step in split.steps])
    return _stacked(run, "time (ms)", stack)


def traffic_chart(run: Studied, split: Split) -> Markup:
    words = np.array([step.traffic for step in split.steps]).T
    looks = [("weights, inputs and outputs once", FLOOR_COLOUR)]
    looks += [(LABELS[cause], CAUSE_COLOURS[cause]) for cause in map(Cause, Traffic._fields[1:])]
    stack = {
        f"{label} {amounts.sum() / (words.sum() or 1):.0%}": (colour, amounts / 1e3)
        for (label, colour), amounts in zip(looks, words, strict=True)
    }
    return _stacked(run, "DRAM words (thousands)", stack)


def energy_chart(run: Studied) -> Markup:
    stack = {}
    for part, colour in _ENERGY_COLOURS.items():
        amounts = [getattr(layer.energy, part.lower()) for layer in run.layers]
        share = sum(amounts) / (run.measured.total.energy_pj or 1)
        stack[f"{part} {share:.0%}"] = colour, [amount / 1e9 for amount in amounts]
    return _stacked(run, "energy (mJ)", stack)


def _draw_sram(axes: Any, entries: Sequence[LayerMapping]) -> None:
    """A tensor is one block over the steps that it stays for."""
    blocks: dict[str, dict[object, list[float]]] = {"buffers": {}, "weights": {}, "tensor": {}}
    for at, entry in enumerate(entries):
        for name, (begin, end) in entry.sram.items():
            kind = "weights" if name.endswith("_early") else "buffers"
            kind, key = ("tensor", name) if name.startswith("tensor ") else (kind, (name, at))
            block = blocks[kind].setdefault(key, [at - 0.45, 0, begin / 1024, (end - begin) / 1024])
            block[1] = at + 0.45 - block[0]
    for kind, colour, label, edge in (
        ("buffers", _PALE, "a step's buffers", 0),
        ("weights", GREEN, "prefetched weights", 0),
        ("tensor", BLUE, "a feature map that stays in SRAM", 0.5),
    ):
        if blocks[kind]:
            left, width, bottom, height = zip(*blocks[kind].values(), strict=True)
            look = {"color": colour, "label": label, "edgecolor": "white", "linewidth": edge}
            axes.bar(left, height, width, bottom, align="edge", **look)


def _draw_fusion(axes: Any, entries: Sequence[LayerMapping]) -> None:
    counts = [len(entry.numerics) for entry in entries]
    axes.bar(range(len(counts)), counts, color=[ORANGE if n > 1 else _PALE for n in counts])
    axes.set_yticks(sorted({1, max(counts)}))


def schedule_chart(run: Studied) -> Markup:
    """A core's SRAM along the network, above the layers in each step and its part of the batch."""
    entries, manifest = run.mapping.layers, run.contents.manifest
    parts = [step.entries[1] if step.entries else manifest.batch for step in manifest.rows]
    heights = [4, 1, 1] if manifest.batch > 1 else [4, 1]
    with figure(_WIDE, 2.4 + 0.55 * sum(heights)) as drawing:
        panels: Any = drawing.subplots(len(heights), sharex=True, height_ratios=heights)
        panels[0].set(ylabel="SRAM of a core (Ki words)")
        panels[0].set_ylim(0, run.target.core.sram_words / 1024)
        _draw_sram(panels[0], entries)
        panels[1].set(ylabel="layers\nin a step")
        _draw_fusion(panels[1], entries)
        if manifest.batch > 1:
            panels[2].set(ylabel="batch\npart", yticks=sorted({min(parts), manifest.batch}))
            panels[2].bar(range(len(parts)), parts, 1, color=PURPLE)
        for axes in panels:
            axes.grid(axis="x", visible=False)
        _name_steps(panels[-1], [entry.name for entry in entries])
        _link_steps(panels[0], len(entries))
        _legend(panels[0])
        return svg(drawing)


def comparison_chart(runs: Sequence[Studied]) -> Markup:
    """A layer that one bundle fuses into another counts there, in both."""
    owners: dict[str, str] = {}
    layers = [layer for run in runs for layer in run.layers]
    for layer in sorted(layers, key=lambda layer: -len(layer.nodes)):
        nodes = layer.nodes or (layer.name,)
        owners = dict.fromkeys((*nodes, layer.name), owners.get(nodes[0], layer.name)) | owners
    names = list(dict.fromkeys(owners[layer.name] for layer in layers))
    with figure(_WIDE, 3.6) as drawing:
        axes = drawing.add_subplot(ylabel="time (ms)")
        for run, offset, colour in zip(runs, (-0.2, 0.2), (BLUE, GREY), strict=True):
            places = [names.index(owners[layer.name]) for layer in run.layers]
            times = np.bincount(
                places, [run.milliseconds(layer.cycles) for layer in run.layers], len(names)
            )
            axes.bar(
                np.arange(len(names)) + offset, times, 0.4, color=colour, label=" " + run.label
            )
        _name_steps(axes, names)
        _legend(axes)
        return svg(drawing)
