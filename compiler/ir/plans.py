"""The choices that make up a mapping: how a step is sliced and tiled, and where tensors live."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise, product
from math import lcm, prod
from typing import NamedTuple

from compiler.ir.geometry import Extent
from compiler.ir.layers import Layer, Use
from compiler.ir.operator import Layout, Role
from compiler.ir.sizes import Patch, Region, Size, Span, ceil_div
from compiler.ir.work import Work
from grammars.target.machine import Core

ALIGNMENT = 32  # words; the hazard checks between cores tell tensors apart at this grain

Cuts = tuple[int, ...]  # boundaries along an axis, from 0 to its length


class Tile(NamedTuple):
    """The part of a step's output that a core works on at one time."""

    out_channels: Size  # T'of
    in_channels: Size  # T'if
    out_rows: Size
    out_width: Size  # T'ox

    @property
    def patch(self) -> Patch:
        """At the origin."""
        spans = (Span(0, size) for size in (self.out_channels, self.out_rows, self.out_width))
        return Patch(Region(0, *spans), Span(0, self.in_channels))


class Grid(NamedTuple):
    """One value for each axis along which a step's output can be sliced."""

    images: Size
    groups: Size
    out_channels: Size
    rows: Size
    columns: Size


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
    inputs_stay: bool = False  # while the filters pass; otherwise the filters stay
    forward: tuple[Role, ...] = ()  # read from its home once, then from core to core

    @property
    def cores(self) -> int:
        return int(prod(self.slices))


Plan = PaperPlan | PipelinePlan


@cache
def even_cuts(length: int, parts: int, lanes: int = 1, atom: int = 1) -> Cuts:
    """The cuts that make the largest part smallest: at multiples of `lanes` if there are enough.

    They are always at multiples of `atom`. Larger parts come first, for the nearer cores.
    """
    unit = lcm(lanes, atom)
    unit = unit if ceil_div(length, unit) >= parts else atom
    size, larger = divmod(ceil_div(length, unit), parts)
    return tuple(min((part * size + min(part, larger)) * unit, length) for part in range(parts + 1))


def lane_columns(work: Work, core: Core) -> int:
    """The fewest columns of a step's output for which the anchor fills its lanes."""
    return lcm(core.p_ox, work.window.columns) // work.window.columns


def cuts_of(work: Work, slices: Grid, core: Core) -> Grid:
    """The `Cuts` along each axis. A flat layout's row slices are whole rows of the image."""
    geometry, (_, _, height, width) = work.geometry, work.output
    outer = (
        even_cuts(geometry.batch, slices.images),
        even_cuts(geometry.groups, slices.groups),
        even_cuts(geometry.out_channels, slices.out_channels, core.p_of),
    )
    if work.layout == Layout.FLAT and slices.rows > 1:
        return Grid(*outer, (0, 1), even_cuts(width, slices.rows, atom=width // work.image_rows))
    columns = even_cuts(width, slices.columns, lane_columns(work, core))
    return Grid(*outer, even_cuts(height, slices.rows), columns)


def widest(cuts: Cuts) -> int:
    return cuts[1] - cuts[0]


def boxes(cuts: Grid) -> list[Grid]:
    """The begin and end along each axis, for core 0, 1, ...

    Rows vary slowest, so that a core is near the cores that keep its pixels of a `Spread` tensor.
    """
    order = ("rows", "columns", "images", "groups", "out_channels")
    ranges = (pairwise(getattr(cuts, axis)) for axis in order)
    return [Grid(**dict(zip(order, box, strict=True))) for box in product(*ranges)]


def patch_of(work: Work, box: Grid, tile: Tile | None = None) -> Patch:
    """A core's whole slice of its first image and group, or the first tile of that."""
    group, spans = box.groups[0], [Span(begin, end - begin) for begin, end in box[2:]]
    inner = Span(0, tile.in_channels if tile else work.geometry.in_channels)
    if tile:
        sizes = (tile.out_channels, tile.out_rows, tile.out_width)
        spans = [
            Span(span.start, min(span.length, size))
            for span, size in zip(spans, sizes, strict=True)
        ]
    spans[0] = spans[0]._replace(start=group * work.geometry.out_channels + spans[0].start)
    return Patch(Region(box.images[0], *spans), inner, group)


@dataclass(frozen=True)
class Spread:
    """A feature map in the SRAM of the mesh: each owner has every channel of a run of pixels."""

    pixels: int
    runs: int
    cores: int  # among which the owners are evenly spaced

    def owner(self, run: Size) -> Size:
        if self.runs == self.cores:
            return run
        return (2 * run + 1) * (self.cores - 1) // (2 * self.runs)

    def words(self, planes: int) -> int:
        """On each core, for one image."""
        return planes * self.pixels


@dataclass(frozen=True)
class Local:
    """A feature map that each core keeps a part of, from making it until it uses it again."""

    channels: Cuts  # at most one of the two has more than one part
    pixels: Cuts

    @cached_property
    def strides(self) -> tuple[int, int]:
        """The most channels and pixels on a core."""
        channels, pixels = (
            max(b - a for a, b in pairwise(c)) for c in (self.channels, self.pixels)
        )
        return channels, pixels

    def words(self, planes: int) -> int:
        return prod(self.strides)

    def boxes(self) -> list[tuple[tuple[int, int], tuple[int, int]]]:
        """The channels and the pixels of core 0, 1, ..."""
        return list(product(pairwise(self.channels), pairwise(self.pixels)))


Home = Spread | Local | None  # None is the DRAM
Homes = tuple[tuple[Role, Spread | Local], ...]  # of the feature maps that are not in DRAM


def aligned(words: int) -> int:
    return int(ceil_div(words, ALIGNMENT) * ALIGNMENT)


def footprint(home: Home, extent: Extent) -> int:
    """The words that a tensor takes on each core."""
    return aligned(extent.images * home.words(extent.planes)) if home else 0


class Share(NamedTuple):
    """The parts `begin .. end` of something that is cut into `of`."""

    begin: int = 0
    end: int = 1
    of: int = 1


@dataclass(frozen=True)
class Choice:
    """Everything that decides a step's programs and its cost."""

    work: Work  # in its layout, and for one part of the batch
    plan: Plan
    homes: Homes = ()
    preloaded: bool = False  # the cores find their first tile of weights in SRAM already
    ahead: "Choice | None" = None  # a later step, whose first weights this one loads
    ahead_share: Share = Share()  # noqa: RUF009
    spreads_ahead: bool = False  # some of those in every turn, and not all in the last

    def home(self, role: Role) -> Home:
        return dict(self.homes).get(role)


@dataclass(frozen=True, eq=False)
class Task:
    """A step on the mesh: the layers fused in it, and how they are run."""

    layers: tuple[Layer, ...]
    choice: Choice
    entries: int = 1  # of the batch, in each run
    ahead_by: int = 1  # steps, to the one that it loads for

    @property
    def name(self) -> str:
        return self.layers[0].name

    @property
    def uses(self) -> Mapping[Role, Use]:
        operands = self.choice.work.operands
        return {each.role: self.layers[each.stage].uses[each.layer_role] for each in operands}

    @property
    def feature_maps(self) -> dict[Role, str]:
        return {role: use.tensor for role, use in self.uses.items() if use.tensor}

    def with_choice(self, **changes: object) -> "Task":
        return replace(self, choice=replace(self.choice, **changes))  # type: ignore[arg-type]
