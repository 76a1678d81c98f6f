"""Predicted against simulated cycles on random targets. Prints the table of docs/results.md.

Each network is compiled for each target with both strategies, with and without peer access. The
paper's strategy writes the same programs either way, so one run of it stands for both.
All of that takes hours, so it can be split and resumed with --record.
"""

import argparse
import csv
import logging
import os
import random
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product, starmap
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import cnnc
from grammars.languages.packets import packet_words
from grammars.target.file import load_target, parse_overrides, spell

MODELS = Path(__file__).parents[1] / "models"
STRATEGIES = ("paper", "best")
PEERS = ("no", "yes")
LIMIT = 0.05
_MOST_SEEDS = 100_000

CHOICES: dict[str, Sequence[object]] = {
    "mesh.width": range(3, 9),
    "mesh.height": range(2, 9),
    "core.p_ox": (4, 8, 12, 16, 32),
    "core.p_of": (2, 4, 8, 16),
    "core.clock_mhz": (200, 250, 333, 400, 500, 800, 1200),
    "core.sram_words": (8192, 16384, 40000, 65536, 131072, 262144),
    "core.sram_words_per_cycle": (2, 4, 8, 16, 32, 64),
    "noc.clock_mhz": (400, 750, 1000, 2000),
    "noc.flit_bits": (32, 64, 96, 128, 256),
    "noc.packet_flits": (4, 8, 16, 40, 64, 130),
    "noc.buffer_flits": (1, 2, 4, 8, 16, 64),
    "noc.setup_cycles": (0, 1, 4, 4, 8),
    "noc.dmani_buffer_words": (4, 16, 64, 256),
    "noc.reads_in_flight": (1, 1, 2, 4, 8),
    "noc.router": ("paper", "hermes"),
    "dram.bits_per_cycle": (16, 32, 48, 64, 128, 256),
    "dram.ports": (1, 1, 2, 3, 4, 5),
    "dram.latency_ns": (0, 0, 15, 80, 200),
}


def random_target(seed: int, fixed: dict[str, object] | None = None) -> dict[str, object]:
    """Every field of a target that the time depends on. A third of them place their own ports."""
    rng = random.Random(seed)
    fields = {name: rng.choice(values) for name, values in CHOICES.items()} | (fixed or {})
    width, height, ports = (
        int(str(fields[n])) for n in ("mesh.width", "mesh.height", "dram.ports")
    )
    free = list(product(range(width), range(height)))[1:]
    fields["dram.ports"] = ports = min(ports, len(free) // 2)
    if rng.random() < 1 / 3 and "dram.ports" not in (fixed or {}):
        fields["dram.positions"] = rng.sample(free, ports)
    return fields


def _seeds(first: int, least_words: int, fixed: dict[str, object]) -> Iterator[int]:
    for seed in range(first, first + _MOST_SEEDS):
        if packet_words(load_target("mesh5x5", random_target(seed, fixed)).noc) >= least_words:
            yield seed


class Cycles(NamedTuple):
    predicted: int
    simulated: int

    @property
    def error(self) -> float:
        return self.predicted / self.simulated - 1


def measure(model: Path, fields: dict[str, object], strategy: str) -> Cycles | None:
    """None if no mapping fits the target."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            bundle = cnnc.compile(model, "mesh5x5", folder, strategy=strategy, overrides=fields)
        except cnnc.MappingError:
            return None
        return Cycles(bundle.predicted.total.cycles, cnnc.simulate(bundle).total.cycles)


class Run(NamedTuple):
    seed: int
    network: str
    strategy: str
    peers: str


def _distinct(runs: Iterable[Run]) -> Iterable[Run]:
    return dict.fromkeys(r._replace(peers="no") if r.strategy == "paper" else r for r in runs)


def _recorded(record: Path) -> dict[Run, Cycles | None]:
    rows = csv.reader(record.read_text().splitlines()) if record.exists() else ()
    return {
        Run(int(seed), network, strategy, peers): Cycles(*map(int, cycles)) if cycles else None
        for seed, network, strategy, peers, *cycles in rows
    }


def _outcomes(
    runs: Iterable[Run], fixed: dict[str, object], record: Path
) -> Iterator[tuple[Run, Cycles | None]]:
    known = _recorded(record)
    for run in runs:
        fields = random_target(run.seed, fixed) | {"noc.peer_access": run.peers == "yes"}
        if run not in known:
            known[run] = measure(MODELS / f"{run.network}.onnx", fields, run.strategy)
            with record.open("a", newline="") as file:
                csv.writer(file).writerow((*run, *(known[run] or ())))
        cycles = known[run]
        print(*run, f"{cycles.error:+.2%}" if cycles else "no mapping", file=sys.stderr)
        if not cycles or abs(cycles.error) > LIMIT:
            print(*(f"--set '{name}={spell(v)}'" for name, v in fields.items()), file=sys.stderr)
        yield run, cycles


def _print_table(outcomes: Iterable[tuple[Run, Cycles | None]]) -> None:
    rows = defaultdict(list)
    for run, cycles in outcomes:
        rows[run[1:]].append(cycles)
    print("| Network | Strategy | Peer access | Mapped | Mean error | Worst error | Past 5 % |")
    print("|---|---|---|---|---|---|---|")
    for row, found in rows.items():
        errors = [cycles.error for cycles in found if cycles]
        figures = f"{mean(map(abs, errors)):.2%} | {max(errors, key=abs):+.2%}" if errors else " | "
        past = sum(abs(error) > LIMIT for error in errors)
        print(f"| {' | '.join(row)} | {len(errors)} of {len(found)} | {figures} | {past} |")


def main() -> None:
    known = sorted(path.stem for path in MODELS.glob("*.onnx"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=100, metavar="N")
    parser.add_argument("--first-seed", type=int, default=0, metavar="SEED")
    parser.add_argument(
        "--packet-words",
        type=int,
        default=0,
        metavar="N",
        help="pass over targets whose packets carry fewer; the time goes with their number",
    )
    parser.add_argument("--networks", nargs="+", choices=known, default=known)
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=STRATEGIES)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument(
        "--set", action="append", default=[], metavar="FIELD=VALUE", help="not drawn"
    )
    parser.add_argument(
        "--record",
        type=Path,
        metavar="CSV",
        help="add each run to this file, and skip those that are there; processes may share it",
    )
    options = parser.parse_args()
    if options.record and options.set:
        parser.error("a record knows a target only by its seed, so it cannot go with --set")
    logging.getLogger("cnnc").setLevel(logging.ERROR)
    fixed = parse_overrides(options.set)
    seeds = islice(_seeds(options.first_seed, options.packet_words, fixed), options.targets)
    runs = starmap(Run, product(seeds, options.networks, options.strategies, options.peers))
    _print_table(_outcomes(_distinct(runs), fixed, options.record or Path(os.devnull)))


if __name__ == "__main__":
    main()
