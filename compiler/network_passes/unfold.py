"""Puts the steps in the order in which they run, each once for every part of the batch.

A *segment* is a run of steps with one size of part. All of it runs on a part before the next.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from compiler.ir.layers import Host, Layer, Network
from compiler.ir.plans import Choice, PipelinePlan, Task, Tile, cuts_of, widest
from compiler.ir.work import Work, entry_stride
from grammars.bundle import walks
from grammars.target.machine import Core


@dataclass(frozen=True)
class Run:
    """A task on some entries of the batch."""

    task: Task
    choice: Choice  # the task's, or its like for a last part that is shorter
    entries: range


def follows_the_batch(layer: Layer, network: Network) -> bool:
    """Whether each entry of the batch has images of its own, and reads only its own words."""
    batch = network.batch
    for use in layer.uses.values():
        stride, extent = entry_stride(use, batch), network.tensors.get(use.tensor)
        if stride is None:
            return False
        if extent and extent.images % batch == 0:
            low, high = walks.reach(use.access)
            inside = use.offset + low >= 0 and use.offset + high - (batch - 1) * stride < stride
            if stride * batch != extent.words or not inside:
                return False
        elif extent and stride:
            return False
    return (
        layer.operator.geometry.batch % batch == 0
        and network.tensors[layer.output].images % batch == 0
    )


def shorter_part(task: Task, entries: int, network: Network, core: Core) -> Choice:
    """The same plan for fewer entries. Its buffers are no larger."""
    choice, plan = task.choice, task.choice.plan
    assert isinstance(plan, PipelinePlan)
    plain = Work.of(task.layers, network).for_part(entries, network.batch)
    work = plain.laid_out(choice.work.layout)
    assert work
    geometry = work.geometry
    slices = plan.slices._replace(
        images=min(plan.slices.images, geometry.batch),
        out_channels=min(plan.slices.out_channels, geometry.out_channels),
    )
    channels = min(plan.tile.out_channels, widest(cuts_of(work, slices, core).out_channels))
    return replace(
        choice, work=work, plan=replace(plan, slices=slices, tile=Tile(channels, *plan.tile[1:]))
    )


def _last_part(segment: Sequence[Task], entries: int, network: Network, core: Core) -> list[Choice]:
    """A segment on fewer entries, each step loading ahead for the next one's shorter plan."""
    choices = [shorter_part(task, entries, network, core) for task in segment]
    for at, following in enumerate(choices[1:]):
        if choices[at].ahead:
            ahead = replace(following, ahead=None, spreads_ahead=False)
            choices[at] = replace(choices[at], ahead=ahead)
    return choices


def segments(network: Network, tasks: Sequence[Task]) -> Iterator[list[Task] | Host]:
    by_first_layer = {task.layers[0]: task for task in tasks}
    steps = (s if isinstance(s, Host) else by_first_layer.get(s) for s in network.steps)
    for entries, run in groupby(filter(None, steps), lambda step: getattr(step, "entries", 0)):
        if entries:
            yield [step for step in run if isinstance(step, Task)]
        else:
            yield from (step for step in run if isinstance(step, Host))


def unfold(network: Network, tasks: Sequence[Task], core: Core) -> list[Run | Host]:
    runs: list[Run | Host] = []
    for segment in segments(network, tasks):
        if isinstance(segment, Host):
            runs.append(segment)
            continue
        size = segment[0].entries
        for first in range(0, network.batch, size):
            entries = range(first, min(first + size, network.batch))
            choices = [task.choice for task in segment]
            if len(entries) < size:
                choices = _last_part(segment, len(entries), network, core)
            runs += (
                Run(task, choice, entries) for task, choice in zip(segment, choices, strict=True)
            )
    return runs
