"""Times whole `cnnc` processes with a warm JIT cache, and prints the table of docs/results.md.

The zigzag part installs ZigZag into an environment of its own, under build/.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Sequence
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]
CNNC = Path(sys.executable).with_name("cnnc")
RUNS = 3
TRAFFIC_CYCLES = 20_000_000

ZIGZAG_INPUTS = "import pathlib, zigzag; print(pathlib.Path(zigzag.__file__).parent / 'inputs')"
ZIGZAG_MAPPING = """
import sys
from zigzag.api import get_hardware_performance_zigzag
get_hardware_performance_zigzag(*sys.argv[1:], opt="latency", loma_show_progress_bar=False)
"""


def measure(command: Sequence[object], runs: int = RUNS, **environment: str) -> tuple[float, float]:
    """The median seconds and peak megabytes of a command."""
    samples = []
    for _ in range(runs):
        with tempfile.TemporaryFile() as log:
            started = time.perf_counter()
            process = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, env=os.environ | environment
            )
            _, status, usage = os.wait4(process.pid, 0)
            samples.append((time.perf_counter() - started, usage.ru_maxrss / 1024))
            if status:
                log.seek(0)
                raise SystemExit(f"{command} failed:\n{log.read().decode()[-2000:]}")
    seconds, megabytes = zip(*samples, strict=True)
    return median(seconds), median(megabytes)


def row(what: str, result: str) -> None:
    print(f"| {what} | {result} |", flush=True)


def model(name: str) -> Path:
    return ROOT / "models" / f"{name}.onnx"


def start_up() -> None:
    row("`cnnc --help`", f"{measure([CNNC, '--help'])[0]:.2f} s")
    everything = [CNNC, model("tinynet"), "--simulate", "--verify"]
    cold = median(measure(everything, 1, NUMBA_CACHE_DIR=f"cache{run}")[0] for run in range(RUNS))
    measure(everything, 1)
    row(
        "First run's JIT compilation (compile, simulate and verify)",
        f"{cold - measure(everything)[0]:.1f} s",
    )


def traffic() -> None:
    command = [CNNC, "traffic", "--rate", 0.1, "--cycles", TRAFFIC_CYCLES]
    measure(command, 1)
    rate = TRAFFIC_CYCLES / measure(command)[0] / 1e6
    row(f"`cnnc traffic --rate 0.1 --cycles {TRAFFIC_CYCLES}`", f"{rate:.1f} M cycles/s")


def vgg16() -> None:
    for strategy in ("paper", "best"):
        figures = {}
        for batch in (1, 10):
            options = [
                "--conv-only",
                "--strategy",
                strategy,
                "--input-shape",
                f"input={batch},3,224,224",
            ]
            measure([CNNC, model("vgg16"), *options, "-o", "vgg"], 1)
            figures[batch] = (
                measure([CNNC, "simulate", "vgg"]),
                measure([CNNC, "verify", "vgg"], RUNS if batch == 1 else 1),
            )
        (simulate, memory), (verify, _) = figures[1]
        (simulate_ten, memory_ten), (verify_ten, _) = figures[10]
        row(f"`simulate` VGG-16's convolutions, {strategy}", f"{simulate:.1f} s, {memory:.0f} MB")
        row(
            "... with ten times the batch",
            f"{simulate_ten / simulate:.1f}× the time, {memory_ten / memory:.2f}× the memory",
        )
        row(f"`verify` VGG-16's convolutions, {strategy}", f"{verify:.1f} s")
        row("... with ten times the batch (one run)", f"{verify_ten / verify:.1f}× the time")


def compiling() -> None:
    for label, options in (
        ("paper", ["--strategy", "paper"]),
        ("best", []),
        ("best + peer", ["--set", "noc.peer_access=true"]),
    ):
        row(
            f"Compile ResNet-50, {label}",
            f"{measure([CNNC, model('resnet50'), *options])[0]:.1f} s",
        )


def zigzag() -> None:
    home = ROOT / "build" / "zigzag"
    python = home / "bin" / "python"
    venv.create(home, with_pip=True)
    measure([python, "-m", "pip", "install", "zigzag-dse"], 1)
    inputs = Path(subprocess.check_output([python, "-c", ZIGZAG_INPUTS], text=True).strip())
    files = [
        inputs / name
        for name in ("workload/resnet18.onnx", "hardware/tpu_like.yaml", "mapping/tpu_like.yaml")
    ]
    theirs = measure([python, "-c", ZIGZAG_MAPPING, *files])[0]
    row("ZigZag maps its ResNet-18 onto `tpu_like`", f"{theirs:.0f} s")
    for strategy in ("paper", "best"):
        ours = measure([CNNC, files[0], "--strategy", strategy])[0]
        row(f"Compile that ResNet-18, {strategy}", f"{ours:.1f} s, {theirs / ours:.0f}× faster")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = {part.__name__: part for part in (start_up, traffic, vgg16, compiling, zigzag)}
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(known)}; default: all"
    )
    parts = [known[name] for name in parser.parse_args().parts or known]
    print("| On mesh5x5 | Result |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in parts:
            part()


if __name__ == "__main__":
    main()
