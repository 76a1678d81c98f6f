"""The choices that make up a mapping: how a step is sliced and tiled, and where tensors live."""

from dataclasses import dataclass
from itertools import pairwise, product
from math import lcm, prod
from typing import Any, NamedTuple

from compiler.ir.layers import Layer, Shape
from compiler.ir.work import Layout, Role, Work, ceil_div
from grammars.target.machine import Core

ALIGNMENT = 32  # words; the hazard checks between cores tell tensors apart at this grain

Cuts = tuple[int, ...]  # boundaries along an axis, from 0 to its length


class Tile(NamedTuple):
    """The part of a layer that a core holds in SRAM at one time. Fields may be arrays."""

    out_channels: Any  # T'of
    in_channels: Any  # T'if
    out_rows: Any
    out_width: Any  # T'ox


class Grid(NamedTuple):
    """One value for each axis along which a layer's output can be sliced."""

    groups: Any
    out_channels: Any
    rows: Any
    columns: Any


@dataclass(frozen=True)
class PaperPlan:
    """Slices of one size, dealt out to the cores in order and run by Algorithm 2."""

    tile: Tile
    slice_channels: int  # T_of
    slice_width: int  # T_ox
    team_cores: int  # the cores that share a group
    teams: int = 1  # teams take different groups

    @property
    def cores(self) -> int:
        return self.team_cores * self.teams


@dataclass(frozen=True)
class PipelinePlan:
    """One slice for each core, whose tiles are loaded, computed and stored in a pipeline."""

    tile: Tile
    slices: Grid  # how many along each axis
    layout: Layout = Layout.PLAIN
    inputs_stay: bool = False  # while the filters pass; otherwise the filters stay
    forward: tuple[Role, ...] = ()  # read from DRAM once, then from core to core

    @property
    def cores(self) -> int:
        return int(prod(self.slices))


Plan = PaperPlan | PipelinePlan


def even_cuts(length: int, parts: int, lanes: int = 1, atom: int = 1) -> Cuts:
    """The cuts that make the largest part smallest: at multiples of `lanes` if there are enough.

    They are always at multiples of `atom`. Larger parts come first, for the nearer cores.
    """
    unit = lcm(lanes, atom)
    unit = unit if ceil_div(length, unit) >= parts else atom
    size, larger = divmod(ceil_div(length, unit), parts)
    return tuple(min((part * size + min(part, larger)) * unit, length) for part in range(parts + 1))


def cuts_of(work: Work, slices: Grid, core: Core) -> Grid:
    """The `Cuts` along each axis. A flat layout's row slices are whole rows of the image."""
    geometry, (window_rows, window_columns) = work.geometry, work.window
    width = geometry.columns.out
    groups = even_cuts(geometry.groups, slices.groups)
    channels = even_cuts(geometry.out_channels, slices.out_channels, core.p_of)
    if work.layout == Layout.FLAT and slices.rows > 1:
        by_rows = even_cuts(width, slices.rows, atom=width // work.image_rows)
        return Grid(groups, channels, (0, 1), by_rows)
    rows = even_cuts(geometry.rows.out, slices.rows, atom=window_rows)
    return Grid(groups, channels, rows, even_cuts(width, slices.columns, core.p_ox, window_columns))


def widest(cuts: Cuts) -> int:
    return cuts[1] - cuts[0]


@dataclass(frozen=True)
class Spread:
    """A feature map in the SRAM of the mesh: core `i` has every channel of its run of pixels."""

    pixels: int

    def words(self, planes: int) -> int:
        """On each core, for one image."""
        return planes * self.pixels


@dataclass(frozen=True)
class Local:
    """A feature map that each core keeps a part of, from making it until it uses it again."""

    channels: Cuts  # at most one of the two has more than one part
    pixels: Cuts

    def words(self, planes: int) -> int:
        return min(widest(self.channels), planes) * widest(self.pixels)

    def boxes(self) -> list[tuple[tuple[int, int], tuple[int, int]]]:
        """The channels and the pixels of core 0, 1, ..."""
        return list(product(pairwise(self.channels), pairwise(self.pixels)))


Home = Spread | Local | None  # None is the DRAM


def footprint(home: Home, shape: Shape) -> int:
    """The words that a tensor takes on each core."""
    if home is None:
        return 0
    return int(ceil_div(shape[0] * home.words(shape[1]), ALIGNMENT) * ALIGNMENT)


class Homes(NamedTuple):
    ifmap: Home = None
    residual: Home = None
    ofmap: Home = None

    def of(self, role: Role) -> Home:
        return self._asdict().get(role)


@dataclass(frozen=True)
class Choice:
    """Everything that decides a step's programs and its cost."""

    work: Work  # in the plan's layout
    plan: Plan
    homes: Homes = Homes()  # noqa: RUF009


@dataclass(frozen=True, eq=False)
class Task:
    """A step on the mesh: the layers fused in it, and how they are run."""

    layers: tuple[Layer, ...]
    choice: Choice

    @property
    def name(self) -> str:
        return self.layers[0].name


def feature_maps(layers: tuple[Layer, ...]) -> dict[Role, str]:
    """The tensors that a chain of fused layers reads and writes."""
    tensors = {Role.IFMAP: layers[0].inputs[0], Role.OFMAP: layers[-1].output}
    for layer in layers:
        if len(layer.inputs) > 1:
            tensors[Role.RESIDUAL] = layer.inputs[1]
    return tensors
