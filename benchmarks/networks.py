"""Simulates the example networks under each strategy, and prints the tables of docs/results.md."""

import logging
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import cnnc
from backends.mapping_file import read_mapping
from grammars.bundle.folder import read_manifest
from grammars.tooling import units

MODELS = Path(__file__).parents[1] / "models"
NETWORKS = ("alexnet", "vgg16", "resnet50", "mobilenetv2")
STRATEGIES = ("paper", "best", "best + peer")


@dataclass(frozen=True)
class Run:
    predicted: cnnc.Performance
    measured: cnnc.Performance
    bound_cycles: int
    worst_layer_error: float  # of the convolutions' predicted cycles

    def error(self, figure: str) -> float:
        return getattr(self.predicted.total, figure) / getattr(self.measured.total, figure) - 1


@cache
def run(network: str, strategy: str, target: str = "mesh5x5", conv_only: bool = False) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "strategy": strategy.split()[0],
            "overrides": {"noc.peer_access": "peer" in strategy},
        }
        bundle = cnnc.compile(
            MODELS / f"{network}.onnx", target, folder, conv_only=conv_only, **options
        )
        predicted, measured = bundle.predicted, cnnc.simulate(bundle)
        mapping = read_mapping(bundle.path, read_manifest(bundle.path))
    pairs = list(zip(predicted.layers, measured.layers, strict=True))
    if any((a.macs, a.dram_words) != (b.macs, b.dram_words) for a, b in pairs):
        raise SystemExit(f"{network}, {strategy}, {target}: MACs or DRAM words are mispredicted")
    worst = max((a.cycles / b.cycles - 1 for a, b in pairs if a.macs), key=abs)
    return Run(predicted, measured, sum(layer.bound.cycles for layer in mapping.layers), worst)


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def strategies() -> None:
    heading(
        "Network",
        "Strategy",
        "Time",
        "Speed-up",
        "Energy",
        "DRAM words",
        "Over bound",
        "Over MAC limit",
    )
    for network, conv_only in [
        ("vgg16", True),
        ("alexnet", True),
        *((name, False) for name in NETWORKS),
    ]:
        baseline = run(network, "paper", "mesh5x5", conv_only).measured.total
        for strategy in STRATEGIES:
            result = run(network, strategy, "mesh5x5", conv_only)
            total = result.measured.total
            row(
                network + " convolutions" * conv_only if strategy == "paper" else "",
                strategy,
                units.duration(total.seconds),
                f"{baseline.cycles / total.cycles:.2f}×",
                units.energy(total.energy_pj),
                units.count(total.dram_words),
                f"{total.cycles / result.bound_cycles:.2f}×",
                f"{total.cycles * 23 * 128 / total.macs:.2f}×",
            )


def meshes() -> None:
    small = ("mesh3x1", "mesh3x3", "mesh5x5")
    heading("Network", *(f"best / paper, {target}" for target in small), "best, mesh8x8 / mesh5x5")
    for network in NETWORKS:
        pairs = [(("best", target), ("paper", target)) for target in small]
        pairs.append((("best", "mesh8x8"), ("best", "mesh5x5")))
        cycles = (
            [run(network, *side, False).measured.total.cycles for side in pair] for pair in pairs
        )
        row(network, *(f"{ours / theirs:.3f}" for ours, theirs in cycles))


def prediction() -> None:
    heading("Strategy", "Meshes", "Network cycles", "One layer's cycles", "Network energy")
    for strategy in STRATEGIES:
        targets = (
            ("mesh3x3", "mesh5x5") if "peer" in strategy else ("mesh3x1", "mesh3x3", "mesh5x5")
        )
        runs = [run(network, strategy, target, False) for network in NETWORKS for target in targets]
        errors = zip(
            *(
                (each.error("cycles"), each.worst_layer_error, each.error("energy_pj"))
                for each in runs
            ),
            strict=True,
        )
        row(strategy, ", ".join(targets), *(f"{max(column, key=abs):+.1%}" for column in errors))


if __name__ == "__main__":
    logging.getLogger("cnnc").setLevel(logging.ERROR)
    strategies()
    meshes()
    prediction()
