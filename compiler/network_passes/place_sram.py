"""Finds SRAM addresses for the tensors that stay between steps, and for each step's buffers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from compiler.ir.layers import Shape
from compiler.ir.plans import ALIGNMENT, Task, feature_maps, footprint

_MOST_TRIES = 20_000

Range = tuple[int, int]


@dataclass(frozen=True)
class SramMap:
    """The same on every core."""

    tensors: Mapping[str, Range]
    lives: Mapping[str, range]  # the tasks during which each tensor is there
    buffers: Sequence[int]  # where each task's begin


class Fragmented(Exception):
    """The words that a task needs are free, but not in one piece."""

    def __init__(self, task: Task) -> None:
        self.task = task


@dataclass(frozen=True)
class _Resident:
    name: str
    words: int
    steps: range


def _residents(tasks: Sequence[Task], shapes: Mapping[str, Shape]) -> list[_Resident]:
    found: dict[str, _Resident] = {}
    for step, task in enumerate(tasks):
        for role, name in feature_maps(task.layers).items():
            if home := task.choice.homes.of(role):
                first = found[name].steps.start if name in found else step
                found[name] = _Resident(name, footprint(home, shapes[name]), range(first, step + 1))
    return list(found.values())


def _gaps(taken: Sequence[Range], size: int) -> Iterator[Range]:
    at = 0
    for begin, end in [*sorted(taken), (size, size)]:
        if begin > at:
            yield at, begin
        at = max(at, end)


def place_sram(
    tasks: Sequence[Task], needs: Sequence[int], shapes: Mapping[str, Shape], size: int
) -> SramMap:
    """Each tensor goes at one end of a gap, backtracking until every step's buffers fit too."""
    residents = _residents(tasks, shapes)
    placed: list[Range] = []

    def taken(step: int) -> list[Range]:
        return [
            where for tensor, where in zip(residents, placed, strict=False) if step in tensor.steps
        ]

    def room(step: int) -> int | None:
        return next(
            (low for low, high in _gaps(taken(step), size) if high - low >= needs[step]), None
        )

    def spots(tensor: _Resident) -> Iterator[Range]:
        gaps = _gaps(taken(tensor.steps.start), size // ALIGNMENT * ALIGNMENT)
        ends = [
            at
            for low, high in gaps
            if high - low >= tensor.words
            for at in (high - tensor.words, low)
        ]
        outermost_first = sorted(
            dict.fromkeys(ends), key=lambda at: min(at, size - at - tensor.words)
        )
        return iter([(at, at + tensor.words) for at in outermost_first])

    pending: list[Iterator[Range]] = []
    furthest = 0
    for _ in range(_MOST_TRIES):
        if len(placed) == len(residents):
            tensors = {tensor.name: where for tensor, where in zip(residents, placed, strict=True)}
            return SramMap(
                tensors,
                {tensor.name: tensor.steps for tensor in residents},
                [room(step) or 0 for step in range(len(tasks))],
            )
        tensor = residents[len(placed)]
        if len(pending) == len(placed):
            pending.append(spots(tensor))
        if spot := next(pending[-1], None):
            placed.append(spot)
            if cramped := [step for step in tensor.steps if room(step) is None]:
                furthest = max(furthest, cramped[0])
                placed.pop()
        else:
            furthest = max(furthest, tensor.steps.start)
            pending.pop()
            if not placed:
                break
            placed.pop()
    raise Fragmented(tasks[furthest])
