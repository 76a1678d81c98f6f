"""Times whole processes beside the release and ZigZag, and prints the table of docs/results.md.

Each of those is installed into an environment of its own, under build/, unless it is there.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import onnx

ROOT = Path(__file__).parents[1]
RELEASE = "dd94915"
CNNC = Path(sys.executable).with_name("cnnc")
PEERS = ("--set", "noc.peer_access=true")

ZIGZAG_INPUTS = "import pathlib, zigzag; print(pathlib.Path(zigzag.__file__).parent / 'inputs')"
ZIGZAG_MAPPING = """
import sys
from zigzag.api import get_hardware_performance_zigzag
get_hardware_performance_zigzag(*sys.argv[1:], opt="latency", loma_show_progress_bar=False)
"""

Command = Sequence[object]


class Usage(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def run(command: Command, **environment: str) -> Usage:
    # pip gave the release its bytecode, so the checkout must be allowed to keep its own.
    environment |= {"ORT_DISABLE_TELEMETRY": "1", "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryFile() as log:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=log, stderr=log, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            raise SystemExit(f"{command} failed:\n{log.read().decode()[-2000:]}")
    return Usage(time.perf_counter() - started, usage.ru_maxrss / 1024)


def installed(name: str, requirement: str) -> Path:
    """The programs of an environment that has one package."""
    home = ROOT / "build" / name
    if not (home / ".installed").exists():
        venv.create(home, with_pip=True)
        run([home / "bin" / "python", "-m", "pip", "install", requirement])
        (home / ".installed").touch()
    return home / "bin"


def model(name: str) -> Path:
    return ROOT / "models" / f"{name}.onnx"


def chain_of(layers: int) -> str:
    """A model of convolutions whose shapes all differ."""
    widths, path = range(16, 17 + layers), f"chain{layers}.onnx"
    nodes, weights = [], []
    for at in range(layers):
        filters = np.full((widths[at + 1], widths[at], 1, 1), 1 / widths[at], np.float32)
        weights.append(onnx.numpy_helper.from_array(filters, f"w{at}"))
        nodes.append(onnx.helper.make_node("Conv", [f"x{at}", f"w{at}"], [f"x{at + 1}"]))
    first = onnx.helper.make_tensor_value_info("x0", onnx.TensorProto.FLOAT, (1, 16, 14, 14))
    last = onnx.helper.make_empty_tensor_value_info(f"x{layers}")
    graph = onnx.helper.make_graph(nodes, "chain", [first], [last], weights)
    opsets = [onnx.helper.make_opsetid("", 17)]
    onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=9), path)
    return path


@dataclass(frozen=True)
class Bench:
    release: Path
    runs: int

    def compare(self, what: str, before: Callable[[], Usage], now: Callable[[], Usage]) -> None:
        """In turns, since a machine's speed drifts."""
        samples = zip(*((before(), now()) for _ in range(self.runs)), strict=True)
        old, new = (Usage(*map(median, zip(*side, strict=True))) for side in samples)
        ratio = max(old.seconds / new.seconds, new.seconds / old.seconds)
        word = "faster" if new.seconds < old.seconds else "the time"
        print(f"| {what} | {old} | {new} | {ratio:.1f}× {word} |", flush=True)

    def beside_release(self, what: str, *arguments: object) -> None:
        self.compare(what, lambda: run([self.release, *arguments]), lambda: run([CNNC, *arguments]))

    def grown(self, what: str, small: Command, large: Command) -> None:
        self.compare(what, lambda: run([CNNC, *small]), lambda: run([CNNC, *large]))

    def compiling(self) -> None:
        resnet = (model("resnet50"), *PEERS, "-o", "out")
        for program in (self.release, CNNC):
            run([program, model("tinynet"), "--simulate", "--verify"])
        folders = (f"out{number}" for number in count())
        for name, label in (("resnet50", "ResNet-50"), ("mobilenetv2", "MobileNetV2")):
            self.compare(
                f"Compile {label} with peer access",
                *(
                    lambda program=program, name=name: run(  # type: ignore[misc]
                        [program, model(name), *PEERS, "-o", next(folders)]
                    )
                    for program in (self.release, CNNC)
                ),
            )
        batch = ("--input-shape", "input=64,3,224,224")
        self.grown("ResNet-50 with a batch of 64, against one image", resnet, (*resnet, *batch))

    def simulating(self) -> None:
        run([self.release, model("resnet50"), *PEERS, "-o", "old-resnet"])
        self.beside_release(
            "Simulate the release's ResNet-50 with peer access", "simulate", "old-resnet"
        )

    def verifying(self) -> None:
        run([self.release, model("vgg16"), "--conv-only", "-o", "old-vgg"])
        self.beside_release("Verify the release's VGG-16 convolutions", "verify", "old-vgg")

    def traffic(self) -> None:
        options = ("traffic", "--rate", "0.1", "--cycles")
        for program in (self.release, CNNC):
            run([program, *options, 1000])
        self.beside_release(f"`cnnc {' '.join(options)} 20000000`", *options, 20_000_000)

    def first_run(self) -> None:
        folders = (str(Path(f"cold{number}").absolute()) for number in count())

        def cold(program: Path) -> Usage:
            command = [program, model("tinynet"), "--simulate", "--verify", "-o", next(folders)]
            return run(command, NUMBA_CACHE_DIR=next(folders))

        what = "`tinynet --simulate --verify` with an empty JIT cache"
        self.compare(what, lambda: cold(self.release), lambda: cold(CNNC))

    def growth(self) -> None:
        whole = ("--simulate", "--verify", "-o", "out")
        batches = ((model("tinynet"), "--input-shape", f"{n}x3x64x64", *whole) for n in (10, 100))
        self.grown("Compile and verify `tinynet`, a batch of 100 against 10", *batches)
        chains = ((chain_of(layers), *whole) for layers in (10, 100))
        self.grown("Compile and verify 100 layers, against 10", *chains)

    def zigzag(self) -> None:
        python = installed("zigzag", "zigzag-dse") / "python"
        inputs = Path(subprocess.check_output([python, "-c", ZIGZAG_INPUTS], text=True).strip())
        names = ("workload/resnet18.onnx", "hardware/tpu_like.yaml", "mapping/tpu_like.yaml")
        files = [inputs / name for name in names]
        self.compare(
            "Map ZigZag's ResNet-18, against ZigZag",
            lambda: run([python, "-c", ZIGZAG_MAPPING, *files]),
            lambda: run([CNNC, files[0]]),
        )


PARTS = ("compiling", "simulating", "verifying", "traffic", "first_run", "growth", "zigzag")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=3, help="of which the median counts")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    bench = Bench(installed("release", f"git+{ROOT.as_uri()}@{RELEASE}") / "cnnc", options.runs)
    print("| Work | Before | Now | |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in options.parts or PARTS:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
