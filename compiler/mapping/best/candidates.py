"""Every slicing, tiling and loop order worth pricing for a step, as a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import lcm, prod

import numpy as np

from compiler.ir.cadence import Cadence
from compiler.ir.plans import Grid, PipelinePlan, Tile, cuts_of, widest
from compiler.ir.work import Layout, Role, Work, ceil_div
from compiler.mapping.pins import Pin
from grammars.target.machine import Target
from grammars.tooling.arrays import Array

# The rows of a table.
_SLICING = 0
_PARTS = slice(1, 5)
_EXTENT = slice(5, 9)
_TILE = slice(9, 13)
_INPUTS_STAY = 13


class Unworkable(Exception):
    """A pin that this layout or fusion cannot honour. The message is the constraint."""


@dataclass(frozen=True, eq=False)
class Candidates:
    work: Work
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

    @property
    def inputs_stay(self) -> Array:
        return np.asarray(self.table[_INPUTS_STAY])

    @cached_property
    def cadence(self) -> Cadence:
        return Cadence(self.work, self.extent, Tile(*self.table[_TILE]), self.inputs_stay)

    def where(self, keep: Array) -> "Candidates":
        return Candidates(self.work, self.slicings, self.table.compress(keep, axis=1))

    def plan(self, at: int, forward: tuple[Role, ...]) -> PipelinePlan:
        row = self.table[:, at].tolist()
        return PipelinePlan(
            Tile(*row[_TILE]),
            Grid(*row[_PARTS]),
            self.work.layout,
            bool(row[_INPUTS_STAY]),
            forward,
        )


def _most_parts(work: Work) -> Grid:
    geometry, (down, across) = work.geometry, work.window
    rows = (
        work.image_rows
        if work.layout == Layout.FLAT and not work.pool
        else geometry.rows.out // down
    )
    return Grid(geometry.groups, geometry.out_channels, rows, geometry.columns.out // across)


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
        most = ceil_div(work.geometry.columns.out, lcm(core.p_ox, work.window.columns))
    elif axis == "out_channels" and not work.geometry.kind.channelwise:
        most = ceil_div(most, core.p_of)
    by_size: dict[tuple[int, ...], int] = {}
    for count in range(1, min(most, target.mesh.cores) + 1):
        cuts = cuts_of(work, Grid(1, 1, 1, 1)._replace(**{axis: count}), core)
        by_size.setdefault(tuple(map(widest, cuts)), count)
    return list(by_size.values())


def slicings(work: Work, pin: Pin, target: Target) -> list[Grid]:
    axes = [_part_counts(work, axis, pin, target) for axis in Grid._fields]
    grids = [Grid(*counts) for counts in product(*axes)]
    if work.layout == Layout.FLAT:
        grids = [grid for grid in grids if grid.rows == 1 or grid.columns == 1]
    fewest = min(map(prod, grids), default=0)
    if not grids:
        raise Unworkable("the flat layout is sliced by rows or by columns, not both")
    if fewest > target.mesh.cores:
        raise Unworkable(f"its slices need {fewest} cores, and the target has {target.mesh.cores}")
    grids = [
        grid
        for grid in grids
        if prod(grid) <= target.mesh.cores and pin.cores in (None, prod(grid))
    ]
    if not grids:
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
    work: Work, extent: Grid, pin: Pin, target: Target, fine: bool
) -> Iterator[Sequence[int]]:
    geometry, core, (down, across) = work.geometry, target.core, work.window
    channel_unit = 1 if fine or geometry.kind.channelwise else core.p_of
    axes = {
        "out_channels": (extent.out_channels, 1, channel_unit, 1.5),
        "in_channels": (geometry.in_channels, 1, 1, 2),
        "out_rows": (extent.rows, down, down, 1.7),
        "out_width": (extent.columns, across, across if fine else lcm(across, core.p_ox), 1.7),
    }
    for name, (length, atom, unit, growth) in axes.items():
        pinned = getattr(pin.tile, name)
        if pinned and pinned > length:
            raise Unworkable(f"tile.{name} is {pinned}, but its slice has only {length}")
        if pinned and pinned % atom:
            raise Unworkable(f"tile.{name} must be a multiple of the pool's window, {atom}")
        yield (pinned,) if pinned else _sizes(length, unit, growth)


def _with_orders(candidates: Candidates, pin: Pin) -> Candidates:
    cadence, work = candidates.cadence, candidates.work
    can_stay = (
        (cadence.in_tiles == 1) & (cadence.channel_tiles > 1) & (not work.geometry.kind.channelwise)
    )
    staying = candidates.where(can_stay).table
    staying[_INPUTS_STAY] = 1
    if pin.stays == "inputs" and not can_stay.any():
        raise Unworkable(
            "inputs stay only with all input channels in a tile, and several channel tiles"
        )
    tables = {"filters": [candidates.table], "inputs": [staying], None: [candidates.table, staying]}
    return Candidates(work, candidates.slicings, np.concatenate(tables[pin.stays], axis=1))


def candidates(work: Work, pin: Pin, target: Target, fine: bool = False) -> Candidates:
    """Tiles fill the lanes, unless they are `fine`, for an SRAM that is too small for that."""
    grids, tables, problem = slicings(work, pin, target), [], None
    for number, grid in enumerate(grids):
        extent = Grid(*map(widest, cuts_of(work, grid, target.core)))
        try:
            axes = list(_tile_axes(work, extent, pin, target, fine))
        except Unworkable as error:
            problem = problem or error
            continue
        table = np.empty((_INPUTS_STAY + 1, *map(len, axes)), np.int64)
        for row, values in enumerate((number, *grid, *extent, *np.ix_(*axes), 0)):
            table[row] = values
        tables.append(table.reshape(len(table), -1))
    if problem and not tables:
        raise problem
    return _with_orders(Candidates(work, grids, np.concatenate(tables, axis=1)), pin)
