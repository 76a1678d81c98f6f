"""Simulates the example networks, and prints the tables of docs/results.md."""

import argparse
import logging
import tempfile
from functools import cache
from pathlib import Path

import onnx

import cnnc
from grammars.bundle.results import Total
from grammars.tooling import units

MODELS = Path(__file__).parents[1] / "models"
NAMES = {
    "alexnet": "AlexNet",
    "vgg16": "VGG-16",
    "resnet50": "ResNet-50",
    "mobilenetv2": "MobileNetV2",
}
CONVOLUTIONS = " convolutions"
PEERS = ("noc.peer_access", True)

Setting = tuple[str, object]


def _shapes(model: Path, batch: int) -> dict[str, tuple[int, ...]]:
    port = onnx.load(model).graph.input[0]
    return {port.name: (batch, *(dim.dim_value for dim in port.type.tensor_type.shape.dim[1:]))}


@cache
def run(
    network: str,
    *settings: Setting,
    strategy: str = "best",
    target: str = "mesh5x5",
    batch: int = 1,
) -> Total:
    model = MODELS / f"{network.removesuffix(CONVOLUTIONS)}.onnx"
    with tempfile.TemporaryDirectory() as folder:
        bundle = cnnc.compile(
            model,
            target,
            folder,
            strategy=strategy,
            overrides=dict(settings),
            conv_only=network.endswith(CONVOLUTIONS),
            input_shapes=_shapes(model, batch),
        )
        predicted, measured = bundle.predicted.total, cnnc.simulate(bundle).total
    exact = (predicted.macs, predicted.dram_words) == (measured.macs, measured.dram_words)
    if not exact or abs(predicted.cycles / measured.cycles - 1) > 0.05:
        raise SystemExit(f"{network} is mispredicted: {predicted}, against {measured}")
    return measured


def title(network: str) -> str:
    return NAMES[network.split()[0]] + CONVOLUTIONS * network.endswith(CONVOLUTIONS)


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def millions(cycles: float | None) -> str:
    return f"{(cycles or 0) / 1e6:.3f}"


def strategies() -> None:
    heading("Network", "Strategy", "M cycles", "Floor", "Over floor", "Speed-up", "Energy")
    for network in ("vgg16" + CONVOLUTIONS, "alexnet" + CONVOLUTIONS, *NAMES):
        totals = {
            "paper": run(network, strategy="paper"),
            "best": run(network),
            "best + peer": run(network, PEERS),
        }
        for strategy, total in totals.items():
            row(
                title(network) if strategy == "paper" else "",
                strategy,
                millions(total.cycles),
                millions(total.floor_cycles) if strategy == "paper" else "",
                f"{total.cycles / (total.floor_cycles or 1):.2f}×",
                f"{totals['paper'].cycles / total.cycles:.2f}×",
                units.energy(total.energy_pj),
            )


def batches() -> None:
    heading("Network", "Peer access", "Batch", "M cycles", "Floor", "Energy")
    for network, settings in (("resnet50", [PEERS]), ("mobilenetv2", []), ("mobilenetv2", [PEERS])):
        for batch in (2, 3, 8, 64):
            total = run(network, *settings, batch=batch)
            cycles = (millions((each or 0) / batch) for each in (total.cycles, total.floor_cycles))
            peers, energy = "yes" if settings else "no", units.energy(total.energy_pj / batch)
            row(title(network), peers, batch, *cycles, energy)


def meshes() -> None:
    targets = ("mesh3x3", "mesh4x4", "mesh5x5", "mesh8x8")
    heading("Network", *targets)
    for network in NAMES:
        totals = (run(network, target=each) for each in targets)
        row(title(network), *(millions(total.cycles) for total in totals))


def ports() -> None:
    heading("ResNet-50 on", "Ports", "M cycles", "Speed-up")
    for target, settings, counts in (("mesh5x5", [], (1, 2, 4)), ("mesh8x8", [PEERS], (1, 4))):
        totals = [run("resnet50", *settings, ("dram.ports", n), target=target) for n in counts]
        for number, total in zip(counts, totals, strict=True):
            machine = f"`{target}`" + " with peer access" * bool(settings)
            row(machine, number, millions(total.cycles), f"{totals[0].cycles / total.cycles:.2f}×")


def latency() -> None:
    heading("Network", "One read in flight", "Four")
    for network in NAMES:
        slow = (run(network, ("dram.latency_ns", 80), ("noc.reads_in_flight", n)) for n in (1, 4))
        row(title(network), *(f"{total.cycles / run(network).cycles - 1:+.1%}" for total in slow))


def main() -> None:
    known = {part.__name__: part for part in (strategies, batches, meshes, ports, latency)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(known)}")
    logging.getLogger("cnnc").setLevel(logging.ERROR)
    for name in parser.parse_args().parts or known:
        known[name]()


if __name__ == "__main__":
    main()
