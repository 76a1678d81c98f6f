"""Every slicing, tiling and loop order worth pricing for a step, as a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache, cached_property
from itertools import product
from math import prod

import numpy as np

from compiler.ir.cadence import Cadence
from compiler.ir.operator import IFMAP, Layout
from compiler.ir.plans import Grid, PipelinePlan, Tile, cuts_of, lane_columns, widest
from compiler.ir.sizes import ceil_div
from compiler.ir.work import Work
from compiler.mapping.pins import Pin
from grammars.target.machine import Core, Target
from grammars.tooling.arrays import Array

# The rows of a table.
_SLICING = 0
_PARTS = slice(1, 6)
_EXTENT = slice(6, 11)
_TILE = slice(11, 15)
_INPUTS_STAY = 15
_ONE_SLICE = Grid(1, 1, 1, 1, 1)


class Unworkable(Exception):
    """A pin that this layout or fusion cannot honour. The message is the constraint."""


class Grain(Enum):
    """By how much the count of tiles grows from one size to the next, along each axis of a tile."""

    ROUGH = Tile(4, 6, 6, 4)  # enough to tell which slicings are promising
    USUAL = Tile(1.5, 2, 1.7, 1.7)
    FINE = Tile(1.5, 2, 1.7, 1.69)  # also below the lanes, for an SRAM that is too small for those


@dataclass(frozen=True, eq=False)
class Candidates:
    work: Work
    core: Core
    slicings: Sequence[Grid]
    table: Array

    @property
    def slicing(self) -> Array:
        """Each candidate's position in `slicings`."""
        return np.asarray(self.table[_SLICING])

    @property
    def parts(self) -> Grid:
        return Grid(*self.table[_PARTS])

    @property
    def extent(self) -> Grid:
        """Of the largest slice."""
        return Grid(*self.table[_EXTENT])

    @cached_property
    def cadence(self) -> Cadence:
        tile, inputs_stay = Tile(*self.table[_TILE]), self.table[_INPUTS_STAY] > 0
        return Cadence(self.work, self.extent, tile, inputs_stay, self.core)

    @cached_property
    def sram(self) -> Array:
        return np.asarray(sum(self.cadence.buffers.values()))

    def where(self, keep: Array) -> "Candidates":
        return Candidates(self.work, self.core, self.slicings, self.table.compress(keep, axis=1))

    def plan(self, at: int, forward: tuple[str, ...]) -> PipelinePlan:
        row = self.table[:, at].tolist()
        return PipelinePlan(Tile(*row[_TILE]), Grid(*row[_PARTS]), bool(row[_INPUTS_STAY]), forward)


def _needs_all(work: Work) -> Tile:
    """Whether a tile must span each axis."""
    before, after = work.stages[: work.anchor], work.stages[work.anchor :]
    outputs, inputs = (any(s.traits.whole_channels for s in stages) for stages in (after, before))
    return Tile(outputs, inputs, False, work.is_wrapped)


def _most_parts(work: Work) -> Grid:
    geometry, (_, _, height, width), whole = work.geometry, work.output, _needs_all(work)
    return Grid(
        geometry.batch,
        geometry.groups,
        1 if whole.out_channels else geometry.out_channels,
        work.image_rows if work.layout == Layout.FLAT and width > 1 else height,
        1 if whole.out_width else width,
    )


def _part_counts(work: Work, axis: str, pin: Pin, target: Target) -> list[int]:
    """The counts that each make the largest part smaller. More parts than lanes gain nothing."""
    most, core = getattr(_most_parts(work), axis), target.core
    if pinned := getattr(pin.slices, axis):
        if pinned > most:
            raise Unworkable(f"slices.{axis} is {pinned}, and can be at most {most}")
        return [pinned]
    if pin.cores:
        return [count for count in range(1, min(most, pin.cores) + 1) if pin.cores % count == 0]
    if axis == "columns":
        most = ceil_div(most, lane_columns(work, core))
    elif axis == "out_channels" and work.stages[work.anchor].traits.sums_channels:
        most = ceil_div(most, core.p_of)
    by_size: dict[tuple[int, ...], int] = {}
    for count in range(1, min(most, target.mesh.cores) + 1):
        cuts = cuts_of(work, _ONE_SLICE._replace(**{axis: count}), core)
        by_size.setdefault(tuple(map(widest, cuts)), count)
    return list(by_size.values())


def slicings(work: Work, pin: Pin, target: Target) -> list[Grid]:
    axes = [_part_counts(work, axis, pin, target) for axis in Grid._fields]
    cores = target.mesh.cores
    if (fewest := prod(map(min, axes))) > cores:
        raise Unworkable(f"its slices need {fewest} cores, and the target has {cores}")
    partial: list[tuple[int, ...]] = [()]
    for counts in axes:
        partial = [
            (*some, count)
            for some, count in product(partial, counts)
            if prod(some) * count <= cores
        ]
    grids = [Grid(*counts) for counts in partial]
    if work.layout == Layout.FLAT:
        grids = [grid for grid in grids if grid.rows == 1 or grid.columns == 1]
        if not grids:
            raise Unworkable("the flat layout is sliced by rows or by columns, not both")
    if not (grids := [grid for grid in grids if pin.cores in (None, prod(grid))]):
        raise Unworkable(f"no grid of its slices has exactly {pin.cores} cores")
    return grids


@cache
def _sizes(length: int, unit: int, growth: float) -> tuple[int, ...]:
    """Tile sizes that cut a length evenly, for tile counts that grow by about `growth`."""
    units, count, sizes = ceil_div(length, unit), 1, []
    while count < units:
        sizes.append(min(ceil_div(units, count) * unit, length))
        count = max(count + 1, int(count * growth))
    return tuple(dict.fromkeys((*sizes, min(unit, length))))


def _tile_axes(
    work: Work, extent: Grid, pin: Pin, core: Core, grain: Grain
) -> Iterator[Sequence[int]]:
    fine, producers = grain == Grain.FINE, work.stages[: work.anchor]
    rows_filled = work.stages[work.anchor].traits.sums_channels and not fine
    made_in_blocks = any(stage.traits.sums_channels for stage in producers) and not fine
    lengths = Tile(extent.out_channels, work.geometry.in_channels, extent.rows, extent.columns)
    units = Tile(
        core.p_of if rows_filled else 1,
        core.p_of if made_in_blocks else 1,
        1,
        1 if fine else lane_columns(work, core),
    )
    axes = zip(
        Tile._fields,
        lengths,
        units,
        grain.value,
        _needs_all(work),
        (1, 1, *work.pool_window),
        strict=True,
    )
    for name, length, unit, growth, whole, window in axes:
        pinned = getattr(pin.tile, name)
        if pinned and pinned > length * window:
            raise Unworkable(f"tile.{name} is {pinned}, but its slice has only {length * window}")
        if pinned and pinned % window:
            raise Unworkable(f"tile.{name} must be a multiple of the pool's window, {window}")
        if pinned and whole and pinned != length * window:
            raise Unworkable(f"tile.{name} must be all {length * window}")
        yield (
            (pinned // window,) if pinned else (length,) if whole else _sizes(length, unit, growth)
        )


def _with_orders(candidates: Candidates, pin: Pin) -> Candidates:
    counts, work = candidates.cadence.counts, candidates.work
    can_stay = (
        (counts["inner"] == 1)
        & (counts["channel"] > 1)
        & ("channel" not in work.varies_with[IFMAP])
    )
    staying = candidates.where(can_stay).table
    staying[_INPUTS_STAY] = 1
    if pin.stays == "inputs" and not can_stay.any():
        raise Unworkable(
            "inputs stay only with all input channels in a tile, and several channel tiles"
        )
    tables = {"filters": [candidates.table], "inputs": [staying], None: [candidates.table, staying]}
    return Candidates(
        work, candidates.core, candidates.slicings, np.concatenate(tables[pin.stays], axis=1)
    )


def candidates(work: Work, grids: Sequence[Grid], pin: Pin, core: Core, grain: Grain) -> Candidates:
    heads, tiles, problem = [], [], None
    for number, grid in enumerate(grids):
        extent = Grid(*map(widest, cuts_of(work, grid, core)))
        try:
            tiles.append(_all_tiles(*_tile_axes(work, extent, pin, core, grain)))
        except Unworkable as error:
            problem = problem or error
            continue
        heads.append((number, *grid, *extent))
    if problem and not tiles:
        raise problem
    sizes = np.concatenate(tiles, axis=1)
    head = np.array(heads).T.repeat([each.shape[1] for each in tiles], axis=1)
    table = np.concatenate([head, sizes, np.zeros_like(sizes[:1])])
    return _with_orders(Candidates(work, core, grids, table), pin)


@cache
def _all_tiles(*axes: Sequence[int]) -> Array:
    """A column for each combination. `np.meshgrid` is slow for tables this small."""
    table = np.empty((len(axes), *map(len, axes)), np.int64)
    for at, axis in enumerate(axes):
        table[at].swapaxes(at, -1)[...] = axis
    return table.reshape(len(axes), -1)
