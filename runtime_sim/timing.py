"""Timing and energy of a whole bundle, without the arithmetic."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import cache

from grammars.bundle.folder import Contents
from grammars.bundle.manifest import MeshStep
from grammars.bundle.results import Performance
from grammars.tooling.parallel import in_threads
from runtime_sim.monitors import MeasuredLayer
from runtime_sim.power_on import new_history
from runtime_sim.step import StepRun, run_step
from runtime_sim.trace import Trace
from runtime_sim.twins import Twins


def simulate(
    contents: Contents,
    steps: Sequence[MeshStep],
    *,
    trace: Trace | None = None,
    max_cycles: int | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Performance:
    """Steps are independent, since each starts from an empty network: they run side by side."""
    twins, stopped = Twins(contents), threading.Event()
    layers: dict[int, MeasuredLayer] = {}
    history_of = cache(lambda _thread: new_history(contents.manifest.target))

    def keep_going() -> None:
        if stopped.is_set():
            raise CancelledError

    def run(step: MeshStep) -> StepRun:
        on_events = trace.recorder(step) if trace else None
        return run_step(
            contents,
            step,
            max_cycles=max_cycles,
            on_events=on_events,
            keep_going=keep_going,
            history=history_of(threading.get_ident()),
        )

    def run_group(group: Sequence[MeshStep]) -> None:
        first = run(group[0])
        layers[group[0].number] = first.layer
        for twin in group[1:]:
            layers[twin.number] = twins.borrow(first, group[0], twin) or run(twin).layer
        progress(len(layers) / len(steps))

    groups = [[step] for step in steps] if trace else twins.groups(steps)
    try:
        in_threads(run_group, groups, threads)
    finally:
        stopped.set()
    if trace:
        trace.cycles = {number: layer.cycles for number, layer in layers.items()}
    return Performance.of([layers[step.number] for step in steps], contents.manifest)
