"""Lays out the DRAM: the weights first, then feature maps, whose space is reused once they die."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from compiler.ir.layers import Host, Network
from compiler.ir.operator import Role
from compiler.ir.plans import PaperPlan, Task
from compiler.network_passes.unfold import segments
from grammars.errors import MappingError
from grammars.languages.isa import SCALAR_MAX
from grammars.target.machine import Core


@dataclass(frozen=True)
class DramMap:
    constants: Mapping[tuple[str, Role], int]  # by layer and role
    psums: Mapping[str, int]  # by task
    tensors: Mapping[str, int]
    image_words: int
    words: int


@dataclass
class _Block:
    words: int
    first: int  # the steps in which it is alive
    last: int
    address: int = 0


def _lifetimes(network: Network, tasks: Sequence[Task]) -> tuple[dict[str, _Block], dict[str, int]]:
    """A block for each tensor in DRAM, and the time of each task.

    A segment that runs in parts is one moment, since each of its steps recurs until its end.
    """
    times: dict[str, int] = {}
    now, uses = 0, [(name, -1) for name in network.inputs]
    inside: list[tuple[str, int]] = []
    for segment in segments(network, tasks):
        now += 1
        if isinstance(segment, Host):
            uses += [(name, now) for name in (*segment.inputs, *segment.outputs)]
            continue
        for task in segment:
            if task.entries == network.batch:
                now += 1
            times[task.name] = now
            maps = task.feature_maps.items()
            inside += [(name, now) for role, name in maps if not task.choice.home(role)]
    uses += [(name, now + 1) for name in network.outputs]
    inside += [(network.exposed[name].tensor, at) for name, at in uses if name in network.exposed]
    blocks: dict[str, _Block] = {}
    for name, at in inside:
        block = blocks.setdefault(name, _Block(network.tensors[name].words, at, at))
        block.first, block.last = min(block.first, at), max(block.last, at)
    return blocks, times


def _pack(blocks: Sequence[_Block], start: int) -> None:
    """Largest first, each in the lowest gap that is free for its whole life."""
    placed: list[_Block] = []
    for block in sorted(blocks, key=lambda block: -block.words):
        block.address = start
        rivals = (
            other for other in placed if other.first <= block.last and block.first <= other.last
        )
        for rival in sorted(rivals, key=lambda rival: rival.address):
            if block.address + block.words <= rival.address:
                break
            block.address = max(block.address, rival.address + rival.words)
        placed.append(block)


def place_dram(network: Network, tasks: Sequence[Task], core: Core) -> DramMap:
    constants, end = {}, 0
    for layer in network.layers:
        for role, use in layer.uses.items():
            if not use.tensor:
                constants[layer.name, role], end = end, end + use.words
    blocks, times = _lifetimes(network, tasks)
    spills = {
        task.name: _Block(work.output.words * core.psum_words, times[task.name], times[task.name])
        for task in tasks
        if isinstance(plan := task.choice.plan, PaperPlan)
        and plan.tile.in_channels < (work := task.choice.work).geometry.in_channels
    }
    everything = [*blocks.values(), *spills.values()]
    _pack(everything, end)
    words = max(block.address + block.words for block in everything)
    if words > SCALAR_MAX:
        raise MappingError(f"the model needs {words} words of DRAM, past the limit of {SCALAR_MAX}")
    psums, tensors = ({name: each.address for name, each in d.items()} for d in (spills, blocks))
    return DramMap(constants, psums, tensors, end, words)
