"""Lays out the DRAM: the weights first, then feature maps, whose space is reused once they die."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

from compiler.ir.layers import Host, Network
from compiler.ir.plans import PaperPlan, Task, feature_maps
from grammars.errors import MappingError
from grammars.languages.isa import SCALAR_MAX
from grammars.target.machine import Core


@dataclass(frozen=True)
class DramMap:
    filters: Mapping[str, int]  # by task, as are the next two
    biases: Mapping[str, int]
    psums: Mapping[str, int]
    tensors: Mapping[str, int]
    image_words: int
    words: int


@dataclass
class _Block:
    words: int
    first: int  # the steps in which it is alive
    last: int
    address: int = 0


def _lifetimes(network: Network, steps: Sequence[Task | Host]) -> dict[str, _Block]:
    """A block for each tensor that owns memory, alive while any of its views is."""
    uses: list[tuple[str, int]] = []
    for at, step in enumerate(steps):
        if isinstance(step, Host):
            uses += [(name, at) for name in (*step.inputs, *step.outputs)]
        else:
            uses += [
                (name, at)
                for role, name in feature_maps(step.layers).items()
                if not step.choice.homes.of(role)
            ]
    uses += [(name, -1) for name in network.inputs] + [
        (name, len(steps)) for name in network.outputs
    ]
    blocks: dict[str, _Block] = {}
    for name, at in uses:
        if name in network.shapes:
            root = network.root(name)[0]
            block = blocks.setdefault(root, _Block(prod(network.shapes[root]), at, at))
            block.first, block.last = min(block.first, at), max(block.last, at)
    return blocks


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


def place_dram(network: Network, steps: Sequence[Task | Host], core: Core) -> DramMap:
    filters, biases, spills, end = {}, {}, {}, 0
    for at, task in enumerate(steps):
        if isinstance(task, Task) and (geometry := task.layers[0].geometry).kind.has_weights:
            filters[task.name], biases[task.name] = end, end + geometry.weight_words
            end += geometry.parameter_words
            plan = task.choice.plan
            if isinstance(plan, PaperPlan) and plan.tile.in_channels < geometry.in_channels:
                spills[task.name] = _Block(geometry.output_words * core.psum_words, at, at)
    blocks = _lifetimes(network, steps)
    everything = [*blocks.values(), *spills.values()]
    _pack(everything, end)
    words = max(block.address + block.words for block in everything)
    if words > SCALAR_MAX:
        raise MappingError(f"the model needs {words} words of DRAM, past the limit of {SCALAR_MAX}")
    roots = {name: network.root(name) for name in network.shapes}
    tensors = {
        name: blocks[root].address + offset
        for name, (root, offset) in roots.items()
        if root in blocks
    }
    return DramMap(
        filters,
        biases,
        {name: block.address for name, block in spills.items()},
        tensors,
        end,
        words,
    )
