"""Runs the three studies of Bytyn et al., draws their figures, and sets our numbers beside theirs.

Everything goes to build/reproduce. docs/paper.md shows the result.
"""

import shutil
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

from cnnc.cli.console import progress, show_notices
from cnnc.plotting import BLUE, GREEN, ORANGE, figure, plain_log_ticks, save_png
from cnnc.sweep.job import LayerRow
from cnnc.sweep.results import Results
from cnnc.sweep.runner import run_sweep

HERE = Path(__file__).parent
OUTPUT = HERE.parent / "build" / "reproduce"
NAMES = {"vgg16": "VGG-16", "alexnet": "AlexNet"}
MESH_CORES = {"mesh3x1": 1, "mesh2x2": 2, "mesh3x2": 4, "mesh3x3": 7, "mesh4x4": 14, "mesh5x5": 23}
CORES = [2, 4, 7, 14, 23]
SPLIT = ("mesh.cores", "core.p_ox", "core.p_of")
REPEATS = ("conv3_3", "conv4_3", "conv5_2", "conv5_3")  # VGG-16 layers shaped like the one before

Study = dict[tuple[Any, ...], dict[str, LayerRow]]  # by model and settings, then by layer
Claim = tuple[str, str, str]  # what, the paper's figure, ours


def study(name: str, *settings: str) -> Study:
    with progress(name) as tell:
        results: Results = run_sweep(HERE / "sweeps" / f"{name}.toml", OUTPUT / name, progress=tell)
    table = {}
    for result in results.points:
        if result.outcome.error:
            raise SystemExit(f"{name}: {results.label(result)}: {result.outcome.error}")
        values = (result.point.settings[setting] for setting in settings)
        key = (NAMES[Path(result.point.model).stem], *(MESH_CORES.get(v, v) for v in values))
        table[key] = {row.layer: row for row in result.outcome.layers}
    return table


def total(layers: dict[str, LayerRow], column: str) -> float:
    return sum(getattr(row, column) for row in layers.values())


def one_core() -> Iterator[Claim]:
    runs = study("one_core", "objective")
    columns = {
        "seconds": ("time (ms)", 1e3),
        "dram_words": ("DRAM traffic (MB)", 2e-6),
        "energy_pj": ("energy (mJ)", 1e-9),
    }
    with figure(11, 6.5) as drawing:
        for model, panels in zip(
            NAMES.values(), drawing.subplots(3, 2, width_ratios=(13, 5)).T, strict=True
        ):
            for axes, (column, (label, scale)) in zip(panels, columns.items(), strict=True):
                for objective, offset, colour in (
                    ("min-comp", -0.2, BLUE),
                    ("min-dram", 0.2, ORANGE),
                ):
                    rows = runs[model, objective].values()
                    places = [at + offset for at in range(len(rows))]
                    axes.bar(
                        places,
                        [scale * getattr(row, column) for row in rows],
                        0.4,
                        color=colour,
                        label=objective,
                    )
                axes.set_xticks(range(len(rows)), [row.layer.removeprefix("conv") for row in rows])
                axes.set_ylabel(label)
            panels[0].set_title(model)
        drawing.axes[0].legend()
        save_png(drawing, OUTPUT / "one_core.png")

    def rise(model: str, column: str) -> str:
        dram, comp = (total(runs[model, goal], column) for goal in ("min-dram", "min-comp"))
        return f"{dram / comp - 1:+.1%}"

    pairs = [
        (row, runs[model, "min-dram"][name])
        for model in NAMES.values()
        for name, row in runs[model, "min-comp"].items()
    ]
    yield (
        "min-comp is never slower than min-dram",
        "every layer",
        f"{sum(a.cycles <= b.cycles for a, b in pairs)} of {len(pairs)} layers",
    )
    for model, published in (("VGG-16", "more energy"), ("AlexNet", "no large difference")):
        labels = {"energy_pj": "energy", "cycles": "time", "dram_words": "traffic"}
        ours = ", ".join(f"{label} {rise(model, column)}" for column, label in labels.items())
        yield f"{model}: min-dram against min-comp", published, ours
    extra = {
        name: runs["VGG-16", "min-dram"][name].energy_pj - row.energy_pj
        for name, row in runs["VGG-16", "min-comp"].items()
    }
    worst = sorted(extra, key=extra.__getitem__, reverse=True)[:5]
    yield (
        "VGG-16: the layers where min-dram costs more energy",
        "4_2 and 4_3",
        ", ".join(f"{n.removeprefix('conv')} {extra[n] / 1e9:+.1f} mJ" for n in worst),
    )


def constant_capacity() -> Iterator[Claim]:
    runs = study("constant_capacity", *SPLIT)
    labels = {key: f"{key[1]} of {key[2]}×{key[3]}" for key in runs}
    layers = [name for name in next(iter(runs.values())) if name not in REPEATS]
    with figure(11, 4) as drawing:
        axes = drawing.add_subplot(xlabel="cores of P_ox × P_of", ylabel="time (ms)", yscale="log")
        for name in layers:
            axes.plot(
                [label.replace(" of ", " of\n") for label in labels.values()],
                [1e3 * rows[name].seconds for rows in runs.values()],
                "o-",
                label=name.removeprefix("conv"),
            )
        plain_log_ticks(axes.yaxis)
        axes.legend(title="VGG-16 layer", loc="upper left", bbox_to_anchor=(1, 1))
        save_png(drawing, OUTPUT / "constant_capacity.png")
    for condition, published, splits in (
        ("1 MB in total", "16 of 16×8", runs),
        ("4096·P_ox words each", "", study("default_sram", *SPLIT)),
    ):
        seconds = {key: total(rows, "seconds") for key, rows in splits.items()}
        wins = Counter(min(splits, key=lambda key: splits[key][name].seconds) for name in layers)
        yield (
            f"Fastest split for each shape of layer, SRAM of {condition}",
            published,
            ", ".join(f"{labels[key]}: {n}" for key, n in wins.most_common()),
        )
        fastest = sorted(seconds, key=seconds.__getitem__)[:4]
        yield (
            "... and the four fastest for all of VGG-16",
            "",
            ", ".join(f"{labels[key]}: {1e3 * seconds[key]:.1f} ms" for key in fastest),
        )


def scaling() -> Iterator[Claim]:
    runs = study("scaling", "target")

    def speed_up(model: str, layer: str, cores: int, column: str = "cycles") -> float:
        return runs[model, 1][layer].cycles / getattr(runs[model, cores][layer], column)

    panels = [
        (model, layer)
        for model in NAMES.values()
        for layer in runs[model, 1]
        if layer not in REPEATS
    ]
    with figure(11, 6.5) as drawing:
        for at, (model, layer) in enumerate(panels):
            axes = drawing.add_subplot(
                3, 5, at + 1 + (model == "AlexNet"), title=f"{model} {layer.removeprefix('conv')}"
            )
            axes.plot(
                CORES,
                [runs[model, n][layer].active_cores for n in CORES],
                ":",
                color=ORANGE,
                label="active cores",
            )
            axes.plot(
                CORES,
                [speed_up(model, layer, n, "ideal_noc_cycles") for n in CORES],
                "^-",
                color=GREEN,
                label="theoretical bound",
            )
            axes.plot(
                CORES,
                [speed_up(model, layer, n) for n in CORES],
                "s-",
                color=BLUE,
                label="speed-up",
            )
            axes.set(xticks=CORES, ylim=(0, 17), xlabel="cores" if model == "AlexNet" else "")
        drawing.legend(*axes.get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.91, 0.53))
        save_png(drawing, OUTPUT / "scaling.png")
    for model, layer, published in (
        ("VGG-16", "conv1_2", 13),
        ("VGG-16", "conv2_1", 12.2),
        ("AlexNet", "conv1", 8.4),
    ):
        ours = speed_up(model, layer, 14)
        yield (
            f"Speed-up of {model} {layer.removeprefix('conv')} on 14 cores",
            f"{published}×",
            f"{ours:.1f}× ({ours / published - 1:+.0%})",
        )
    for model, published in (
        ("VGG-16", "3.28 % (2) to 17.32 % (14)"),
        ("AlexNet", "6.59 % (2) to 27.48 % (7)"),
    ):
        gaps = {
            n: mean(1 - row.ideal_noc_cycles / row.cycles for row in runs[model, n].values())
            for n in CORES
        }
        yield (
            f"{model}: mean gap to the bound (cores)",
            published,
            ", ".join(f"{100 * gap:.1f} % ({n})" for n, gap in gaps.items()),
        )
    active = [row.active_cores for model in NAMES.values() for row in runs[model, 23].values()]
    yield (
        "Most active cores, of 23",
        "14",
        f"{max(active)}, in {active.count(max(active))} of {len(active)} layers",
    )
    bound = [
        row.limit == "DRAM"
        for model in NAMES.values()
        for n in (14, 23)
        for row in runs[model, n].values()
    ]
    yield "Limited by DRAM with more than 7 cores", "most", f"{sum(bound)} of {len(bound)}"
    gains = (
        f"{model} {total(runs[model, 14], 'cycles') / total(runs[model, 23], 'cycles'):.2f}×"
        for model in NAMES.values()
    )
    yield "Gain from 14 to 23 cores", "saturated", ", ".join(gains)


def main() -> None:
    show_notices()
    started = time.monotonic()
    shutil.rmtree(OUTPUT, ignore_errors=True)
    rows = [("Claim", "Paper", "cnnc"), ("---",) * 3, *one_core(), *constant_capacity(), *scaling()]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    (OUTPUT / "claims.md").write_text(table, encoding="utf-8")
    print(f"{table}\nThe figures are in {OUTPUT}. This took {time.monotonic() - started:.0f} s.")


if __name__ == "__main__":
    main()
