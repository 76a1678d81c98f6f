"""What many pipelined plans compute and move, with averages in place of each tile."""

from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from math import prod

import numpy as np

from compiler.ir.operator import FILTERS, IFMAP, OFMAP, ComputeCost, Layout, Role
from compiler.ir.plans import Tile
from compiler.ir.sizes import Patch, Region, Size, Span, ceil_div, larger, pick, smaller
from compiler.ir.work import Operand
from compiler.mapping.best.candidates import Candidates

_TILE_LOOPS = ("channel", "inner", "row", "column")  # in the order of a `Tile`


@dataclass(frozen=True)
class Flow:
    """All cores' transfers of one operand."""

    words: Size
    transfers: Size
    exposed: Size  # the share that nothing overlaps: the first load, or the last store
    run: Size  # words in a row
    pixels: Size  # of a tile


def _full_tiles(length: Size, size: Size, lanes: int) -> Size:
    """How many full tiles take as long as a length does, whose last tile may be shorter."""
    if lanes == 1:
        return length / size
    full = length // size
    return full + ceil_div(length - full * size, lanes) / ceil_div(size, lanes)


def _transfers_for_a_row(operand: Operand, channels: Size, columns: Size, stripe: int) -> Size:
    _, channel, _, column = operand.access
    pieces = 1 + (channels - 1) / max(digit.size for digit in channel) if len(channel) > 1 else 1
    if operand.has_unit_columns:
        return pieces if operand.has_plain_rows else pieces * (1 + (columns - 1) / stripe)
    if len(column) == 1 and channel and channel[-1].stride == 1 and operand.role != OFMAP:
        return pieces
    return channels * larger(columns / max(digit.size for digit in column), 1)


class Flows:
    def __init__(self, candidates: Candidates) -> None:
        self.work, self.core, self.cadence = candidates.work, candidates.core, candidates.cadence
        self.parts, self.extent = candidates.parts, candidates.extent
        self.cores: Size = prod(self.parts)
        geometry, (_, _, height, width) = self.work.geometry, self.work.output
        counts, parts = self.cadence.counts, self.parts
        flat = self.work.layout == Layout.FLAT
        self.bands = 1 if flat else parts.rows  # slices along the rows
        self.strips = parts.columns * (parts.rows if flat else 1)
        # Along each loop: the tiles of all cores, and the entries that those have in all.
        self.tiles = {
            "group": parts.groups * counts["group"],
            "image": parts.images * counts["image"],
            "channel": parts.out_channels * counts["channel"],
            "inner": counts["inner"],
            "row": self.bands * counts["row"],
            "column": self.strips * counts["column"],
        }
        lengths = (
            geometry.groups,
            geometry.batch,
            geometry.out_channels,
            geometry.in_channels,
            height,
            width,
        )
        self.means = {
            name: n / self.tiles[name] for name, n in zip(self.tiles, lengths, strict=True)
        }

    @cached_property
    def sharers(self) -> dict[Role, Size]:
        """How many cores load the same words, of the operands that can be forwarded."""
        parts = self.parts._asdict()
        dividing = {group: self.work.dividing_axes(group) for group in (IFMAP, FILTERS)}
        return {
            group: prod(count for axis, count in parts.items() if axis not in axes)
            for group, axes in dividing.items()
        }

    @cached_property
    def _busy_shares(self) -> dict[str, Size]:
        """Along each loop, the largest slice's time over that of as many full tiles."""
        work, tile, extent, core = self.work, self.cadence.tile, self.extent, self.core
        rows = core.p_of if work.stages[work.anchor].traits.sums_channels else 1
        across = work.window.columns
        full = {
            "channel": _full_tiles(extent.out_channels, tile.out_channels, rows),
            "inner": work.geometry.in_channels / tile.in_channels,
            "row": extent.rows / tile.out_rows,
            "column": _full_tiles(extent.columns * across, tile.out_width * across, core.p_ox),
        }
        return {name: count / self.cadence.counts[name] for name, count in full.items()}

    def _tile_cost(self, at: int, patch: Patch, new_rows: Size) -> ComputeCost:
        """Of a stage, for a full tile that keeps its halo from the tile above."""
        cadence, work = self.cadence, self.work
        out = patch.out._replace(rows=Span(0, new_rows))
        if cadence.wrapped and at == 0:
            length = (new_rows - 1) * cadence.pitch(IFMAP) + out.columns.length
            out = out._replace(rows=Span(0, 1), columns=Span(0, length))
        has_wide_sums = at == work.anchor and self.core.psum_words > 1
        whole = cadence.counts["inner"] == 1 if has_wide_sums else 1
        return work.stages[at].cost(patch._replace(out=out, first=whole, last=whole), self.core)

    def _stage_cost(self, at: int, patch: Patch) -> ComputeCost:
        cadence, work, shares = self.cadence, self.work, self._busy_shares
        moving = work.varies_with[at] | ({"inner"} if at == work.anchor else set())
        kept = cadence.kept(at)
        new_rows = patch.out.rows.length - kept
        runs = cadence.turns if at == work.anchor else cadence.turns // cadence.period(at)
        runs = runs * (1 + kept / (new_rows * cadence.counts["row"]))  # a sweep makes one halo
        on_slowest = runs * prod(shares[name] for name in shares if name in moving)
        sizes = dict(zip(_TILE_LOOPS, cadence.tile, strict=True))
        counted = (name for name in self.means if name in moving or name not in sizes)
        on_all = runs * self.cores * prod(self.means[name] / sizes.get(name, 1) for name in counted)
        cycles, *counts = self._tile_cost(at, patch, new_rows)
        return ComputeCost(cycles * on_slowest, *(count * on_all for count in counts))

    @cached_property
    def compute(self) -> ComputeCost:
        """The cycles of the largest slice, with each tile's idle lanes, and the counts of all."""
        patches = self.work.patches(self.cadence.tile.patch)
        return ComputeCost.total(*starmap(self._stage_cost, enumerate(patches)))

    def _flow(self, operand: Operand, mean: Region, whole: Region) -> Flow:
        """`mean` is the operand's region for an average tile, and `whole` that for an image."""
        work, cadence, role = self.work, self.cadence, operand.role
        (_, _, height, width), kept = operand.access.extent, cadence.kept(role)
        channels, columns = mean.channels.length, mean.columns.length
        step = work.row_step if role == IFMAP else 1
        tile_rows = (mean.rows.length - 1) / step + 1
        # A sweep moves its halo once, and what lies in the padding never.
        rows = tile_rows - kept + kept / cadence.counts["row"]
        if (padding := whole.rows.length - height) > 0:
            rows = larger(rows - padding / step / self.tiles["row"], 0.5)
        if (padding := whole.columns.length - width) > 0:
            columns = larger(columns - padding / self.tiles["column"], 0.5)
        versions = cadence.turns // cadence.period(role)
        real = (self.means[name] for name in ("image", "group") if name in work.varies_with[role])
        tiles = self.cores * versions * prod(real)
        stripe = operand.stripes.pixels or 1
        for_a_tile = rows * _transfers_for_a_row(operand, channels, columns, stripe)
        # Every version but the first moves in a part for each turn that it lasts.
        parts = smaller(cadence.period(role), np.ceil(channels * rows))
        cuts = self.cores * (versions - 1) * pick(parts > 1, parts - 1, 0)
        return Flow(
            words=tiles * channels * rows * columns,
            transfers=tiles * for_a_tile + cuts,
            exposed=smaller(tile_rows / rows / versions, 1),
            run=columns,
            pixels=columns * tile_rows,
        )

    @cached_property
    def by_role(self) -> dict[Role, Flow]:
        work, mean_tile = self.work, Tile(*(self.means[name] for name in _TILE_LOOPS))
        mean, whole = work.regions(work.patches(mean_tile.patch)), work.regions(work.whole)
        return {
            role: self._flow(each, mean[role], whole[role]) for role, each in work.by_role.items()
        }
