"""A network as the mesh sees it: layers, host steps, and the memory that they share."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from math import inf
from typing import NamedTuple

from compiler.ir.constants import Constant
from compiler.ir.geometry import Access, Extent
from compiler.ir.operator import OFMAP, Operator, Role
from grammars.bundle import walks
from grammars.bundle.manifest import HostNode
from grammars.bundle.walks import Walk
from grammars.tooling.arrays import Arrays

Shape = tuple[int, ...]


class View(NamedTuple):
    """A tensor of the model, as words of a tensor in memory."""

    tensor: str
    offset: int
    axes: tuple[Walk, ...]

    @property
    def shape(self) -> Shape:
        return tuple(map(walks.length, self.axes))


class Use(NamedTuple):
    """An operand of a layer. One without a `tensor` is a constant that belongs to the layer."""

    tensor: str
    offset: int
    access: Access

    @property
    def words(self) -> int:
        """From the start of its tensor to the last word that it touches."""
        return self.offset + walks.reach(self.access)[1] + 1


class Stripes(NamedTuple):
    """Which DRAM port a word is behind: the next one after so many planes, and so many pixels."""

    planes: int = 0  # 0 is never
    pixels: int = 0
    first: int = 0


class Bound(NamedTuple):
    """The largest magnitude to expect: a multiple of what calibration sees in a model's tensor."""

    tensor: str = ""
    factor: float = 1
    least: float = 0


@dataclass(frozen=True, eq=False)
class Layer:
    """One operator on the mesh, with what was folded into it."""

    name: str
    nodes: tuple[str, ...]
    operator: Operator
    uses: Mapping[Role, Use]
    bound: Bound
    constants: Mapping[str, Constant] = field(default_factory=dict)
    result: View | None = None  # the model's tensor that it computes, in its output laid densely
    macs: int = 0  # the model's own count
    low: float = -inf
    high: float = inf
    unclipped: View | None = None  # the result before a folded activation

    @property
    def values(self) -> Arrays:
        return {name: constant.value for name, constant in self.constants.items()}

    @property
    def output(self) -> str:
        return self.uses[OFMAP].tensor

    @property
    def inputs(self) -> list[str]:
        return [use.tensor for role, use in self.uses.items() if use.tensor and role != OFMAP]


@dataclass(frozen=True)
class Host:
    """Consecutive nodes that stay on the host."""

    nodes: tuple[HostNode, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    trip: bool = False  # whether it works on the mesh's results, for the mesh


@dataclass(frozen=True)
class Network:
    steps: tuple[Layer | Host, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    tensors: Mapping[str, Extent]  # those that own memory
    exposed: Mapping[str, View]  # the model's tensors that the host reads or writes there
    free_nodes: tuple[str, ...] = ()
    batch: int = 1
    uneven: frozenset[str] = frozenset()  # the layers whose weights have a scale for each channel
    stripes: Mapping[str, Stripes] = field(default_factory=dict)  # with several DRAM ports

    @cached_property
    def layers(self) -> list[Layer]:
        return [step for step in self.steps if isinstance(step, Layer)]

    @cached_property
    def positions(self) -> Mapping[Layer, int]:
        return {layer: at for at, layer in enumerate(self.layers)}

    @cached_property
    def users(self) -> Mapping[str, Sequence[int]]:
        """The positions of the layers that read or write each tensor."""
        users = defaultdict(list)
        for layer, at in self.positions.items():
            for tensor in dict.fromkeys((*layer.inputs, layer.output)):
                users[tensor].append(at)
        return dict(users)

    @cached_property
    def alive(self) -> Sequence[Sequence[str]]:
        """At each position, the tensors that a layer up to it uses, and one from it on."""
        alive: list[list[str]] = [[] for _ in self.layers]
        for tensor, users in self.users.items():
            for at in range(users[0], users[-1] + 1):
                alive[at].append(tensor)
        return alive

    @cached_property
    def last_readers(self) -> Mapping[str, Layer]:
        return {tensor: layer for layer in self.layers for tensor in layer.inputs}

    @cached_property
    def after_host(self) -> set[Layer]:
        """The layers that directly follow a host step."""
        pairs = pairwise(self.steps)
        return {step for last, step in pairs if isinstance(last, Host) and isinstance(step, Layer)}

    @cached_property
    def public(self) -> set[str]:
        """The tensors that the host touches, which must therefore lie in DRAM."""
        return {view.tensor for view in self.exposed.values()}

    @cached_property
    def from_host(self) -> list[str]:
        """Those of `exposed` that the host writes."""
        made = (name for step in self.steps if isinstance(step, Host) for name in step.outputs)
        return [name for name in (*self.inputs, *made) if name in self.exposed]
