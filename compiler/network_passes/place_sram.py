"""Finds SRAM addresses for the tensors that stay between steps, and for each step's buffers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from compiler.ir.layers import Layer, Network
from compiler.ir.operator import IFMAP, OFMAP, Role
from compiler.ir.plans import ALIGNMENT, Choice, Task, aligned, footprint
from compiler.nest_passes.tiling.slice import early_words
from grammars.target.machine import Core

_MOST_TRIES = 20_000

Range = tuple[int, int]


@dataclass(frozen=True)
class SramMap:
    """The same on every core."""

    tensors: Mapping[str, Range]
    lives: Mapping[str, range]  # the tasks during which each tensor is there
    early: Sequence[Mapping[str, int]]  # where each task finds its first weights
    buffers: Sequence[int]  # where each task's begin


class Fragmented(Exception):
    """The words that a task needs are free, but not in one piece."""

    def __init__(self, task: Task) -> None:
        self.task = task


@dataclass(frozen=True)
class _Resident:
    words: int
    steps: range


def held_words(task: Task, role: Role, network: Network) -> int:
    """What one of a task's feature maps takes of each core's SRAM."""
    extent = network.tensors[task.feature_maps[role]]
    part = extent._replace(images=extent.images * task.entries // network.batch)
    return footprint(task.choice.home(role), part)


def overwritten(
    layers: Sequence[Layer], choice: Choice, last_readers: Mapping[str, Layer]
) -> Role | None:
    """The input whose place the output takes: each tile of it is dead once it has been loaded.

    A part of a `Concat` takes none, since other steps write the rest while the input is alive.
    """
    work = choice.work
    output, regions = work.by_role[OFMAP], work.regions(work.traced)
    if not output.whole:
        return None
    tensors = [layers[each.stage].uses[each.layer_role].tensor for each in work.operands]
    for operand, tensor in zip(work.operands, tensors, strict=True):
        axes = zip(output.access, regions[operand.role], regions[OFMAP], strict=True)
        alike = operand.access == output.access and all(a == b for walk, a, b in axes if walk)
        stays = operand.whole and choice.home(operand.role) and operand.role != OFMAP
        if alike and stays and choice.home(operand.role) == choice.home(OFMAP):
            in_time = operand.role != IFMAP or len(work.stages) == 1
            if in_time and tensors.count(tensor) == 1 and last_readers[tensor] in layers:
                return operand.role
    return None


def _residents(
    tasks: Sequence[Task], network: Network, core: Core
) -> tuple[dict[object, _Resident], dict[str, range], dict[str, str]]:
    """What needs a place, each tensor's own life, and the tensor whose place it has."""
    found: dict[object, _Resident] = {}
    lives: dict[str, range] = {}
    hosts: dict[str, str] = {}
    first_lender = list(range(-1, len(tasks)))
    for step, task in enumerate(tasks):
        maps = task.feature_maps
        if role := overwritten(task.layers, task.choice, network.last_readers):
            hosts[maps[OFMAP]] = hosts[maps[role]]
        for role, name in maps.items():
            if task.choice.home(role):
                host = hosts.setdefault(name, name)
                lives[name] = range(lives.get(name, range(step, step)).start, step + 1)
                found[host] = _Resident(
                    held_words(task, role, network), range(lives[host].start, step + 1)
                )
        for name, words in early_words(task.choice, core).items():
            found[step, name] = _Resident(aligned(words), range(first_lender[step], step + 1))
        if task.choice.ahead:
            later = step + task.ahead_by
            first_lender[later] = min(first_lender[later], step)
    return dict(sorted(found.items(), key=lambda item: item[1].steps.start)), lives, hosts


def free_words(
    tasks: Sequence[Task], needs: Sequence[int], network: Network, core: Core
) -> list[int]:
    """During each task, beside its buffers and all that stays."""
    free = [core.sram_words - words for words in needs]
    for resident in _residents(tasks, network, core)[0].values():
        for step in resident.steps:
            free[step] -= resident.words
    return free


def _gaps(taken: Sequence[Range], size: int) -> Iterator[Range]:
    at = 0
    for begin, end in [*sorted(taken), (size, size)]:
        if begin > at:
            yield at, begin
        at = max(at, end)


def place_sram(
    tasks: Sequence[Task], needs: Sequence[int], network: Network, core: Core
) -> SramMap:
    """Each tensor goes at one end of a gap, backtracking until every step's buffers fit too."""
    by_name, lives, hosts = _residents(tasks, network, core)
    residents, size = list(by_name.values()), core.sram_words
    present: list[list[int]] = [[] for _ in tasks]
    for number, resident in enumerate(residents):
        for step in resident.steps:
            present[step].append(number)
    placed: list[Range] = []

    def taken(step: int) -> list[Range]:
        return [placed[number] for number in present[step] if number < len(placed)]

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
    for _ in range(_MOST_TRIES + len(residents)):
        if len(placed) == len(residents):
            where = dict(zip(by_name, placed, strict=True))
            early = [
                {name: where[step, name][0] for name in early_words(task.choice, core)}
                for step, task in enumerate(tasks)
            ]
            tensors = {name: where[host] for name, host in hosts.items()}
            return SramMap(tensors, lives, early, [room(step) or 0 for step in range(len(tasks))])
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
