"""A run as a trace in Chrome's JSON format, which Perfetto opens."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from grammars.bundle.manifest import MeshStep
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from grammars.tooling.jit import record
from runtime_sim.kernel.state import Span

DEFAULT_EVENTS = 200_000

_MIXED = len(Span)
_NAMES = ("compute", "wait", "DMA in", "DMA out", "DRAM read", "DRAM write", "mixed")
_LAYERS = 0  # then a track for each DRAM port, and two for each core
_SLICE = record(track="i8", span="i8", begin="i8", end="i8", busy=("i8", (len(Span),)))


def _slices(events: Array) -> Array:
    slices = np.zeros(len(events), _SLICE)
    core_track = 2 * events["core"] + (events["span"] >= Span.DMA_IN)
    slices["track"] = np.where(events["core"] < 0, events["core"], core_track)  # port p is -1 - p
    for name in ("span", "begin", "end"):
        slices[name] = events[name]
    slices["busy"][np.arange(len(events)), events["span"]] = events["end"] - events["begin"]
    return slices


def _merge(slices: Array, window: int) -> Array:
    """Join the slices of a track that begin in one window, keeping the time of each kind."""
    slices = slices[np.lexsort((slices["begin"], slices["track"]))]
    changes = np.diff(slices["track"], prepend=0) | np.diff(slices["begin"] // window, prepend=-1)
    firsts = np.flatnonzero(changes)
    merged = slices[firsts]
    merged["end"] = np.maximum.reduceat(slices["end"], firsts)
    merged["busy"] = np.add.reduceat(slices["busy"], firsts)
    merged["span"][np.count_nonzero(merged["busy"], axis=1) > 1] = _MIXED
    return merged


class Trace:
    """Collects each step's events. A step with more than its share has neighbours merged."""

    def __init__(self, steps: Sequence[MeshStep], max_events: int = DEFAULT_EVENTS) -> None:
        self._share = max_events // max(len(steps), 1)
        self._slices = {step.number: np.zeros(0, _SLICE) for step in steps}
        self._windows = dict.fromkeys(self._slices, 1)
        self._steps = steps
        self.cycles: dict[int, int] = {}  # of each step that has run, by its number

    @property
    def merged(self) -> bool:
        return any(window > 1 for window in self._windows.values())

    def recorder(self, step: MeshStep) -> Callable[[Array], None]:
        def add(events: Array) -> None:
            slices = np.concatenate([self._slices[step.number], _slices(events)])
            if len(slices) and self._windows[step.number] > 1:
                slices = _merge(slices, self._windows[step.number])
            while len(slices) > self._share and self._windows[step.number] <= slices["end"].max():
                self._windows[step.number] *= 2
                slices = _merge(slices, self._windows[step.number])
            self._slices[step.number] = slices

        return add

    def _events(self, target: Target) -> Iterator[dict[str, Any]]:
        def event(name: str, track: int, begin: float, end: float, **args: float) -> dict[str, Any]:
            start, stop = (round(cycle / target.noc.clock_mhz, 4) for cycle in (begin, end))
            times = {"ts": start, "dur": round(stop - start, 4)}
            return {"name": name, "ph": "X", "pid": 1, "tid": track + 1, **times, "args": args}

        start = 0.0
        for step in self._steps:
            end = start + self.cycles[step.number] * target.clock_ratio
            part = {"first_image": step.entries[0]} if step.entries else {}
            yield event(step.name, _LAYERS, start, end, cycles=self.cycles[step.number], **part)
            for track, span, first, last, busy in self._slices[step.number].tolist():
                shares = {
                    f"{_NAMES[kind]} %": round(100 * float(cycles) / (last - first), 1)
                    for kind, cycles in enumerate(busy)
                    if 0 < cycles < last - first
                }
                row = -track if track < 0 else 1 + target.dram.ports + track
                yield event(_NAMES[span], row, start + first, start + last, **shares)
            start = end

    def to_json(self, target: Target) -> dict[str, Any]:
        ports = [f"DRAM {index} {position}" for index, position in enumerate(target.dram_positions)]
        tracks = ["layers", *(ports if len(ports) > 1 else ["DRAM"])]
        for index, position in enumerate(target.core_positions):
            tracks += [f"core {index} {position}", f"core {index} DMA"]
        names = [
            {"name": "thread_name", "ph": "M", "pid": 1, "tid": track, "args": {"name": name}}
            for track, name in enumerate(tracks, 1)
        ]
        return {"displayTimeUnit": "ns", "traceEvents": [*names, *self._events(target)]}
