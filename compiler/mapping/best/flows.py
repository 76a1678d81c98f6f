"""What many pipelined plans compute and move, with averages in place of each tile."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from compiler.ir.operator import IFMAP, OFMAP, ComputeCost, Layout, Role
from compiler.ir.plans import Tile
from compiler.ir.sizes import Patch, Size, Span, ceil_div, larger, pick, smaller
from compiler.ir.work import Operand
from compiler.mapping.best.candidates import Candidates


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
        self.cores = prod(self.parts)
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

    def sharers(self, group: Role) -> Size:
        """How many cores load the same words."""
        dividing = self.work.dividing_axes(group)
        return prod(
            (count for axis, count in self.parts._asdict().items() if axis not in dividing), start=1
        )

    def _stage(
        self, at: int, patch: Patch, shares: dict[str, Size]
    ) -> tuple[ComputeCost, Size, Size]:
        """A stage's cost for a full tile, how many of those the slowest core has, and all cores."""
        cadence, work, counts = self.cadence, self.work, self.cadence.counts
        moving = work.varies_with[at] | ({"inner"} if at == work.anchor else set())
        runs = cadence.turns if at == work.anchor else cadence.turns // cadence.period(at)
        out, kept = patch.out, cadence.kept(at)
        new_rows = out.rows.length - kept
        out = out._replace(rows=Span(0, new_rows))
        if cadence.wrapped and at == 0:
            length = (new_rows - 1) * cadence.pitch(IFMAP) + out.columns.length
            out = out._replace(rows=Span(0, 1), columns=Span(0, length))
        whole = counts["inner"] == 1 if at == work.anchor and self.core.psum_words > 1 else 1
        cost = work.stages[at].cost(patch._replace(out=out, first=whole, last=whole), self.core)
        runs = runs * (1 + kept / (new_rows * counts["row"]))
        slowest = runs * prod(shares[name] for name in moving if name in shares)
        sizes = dict(zip(("channel", "inner", "row", "column"), cadence.tile, strict=True))
        filled = prod(self.means[name] / sizes.get(name, 1) for name in moving | {"image", "group"})
        return cost, slowest, runs * self.cores * filled

    @cached_property
    def compute(self) -> ComputeCost:
        """The cycles of the largest slice, with each tile's idle lanes, and the counts of all."""
        work, tile, extent, core = self.work, self.cadence.tile, self.extent, self.core
        traits = work.stages[work.anchor].traits
        full = {
            "channel": _full_tiles(
                extent.out_channels, tile.out_channels, core.p_of if traits.sums_channels else 1
            ),
            "inner": work.geometry.in_channels / tile.in_channels,
            "row": extent.rows / tile.out_rows,
            "column": _full_tiles(
                extent.columns * work.window.columns,
                tile.out_width * work.window.columns,
                core.p_ox,
            ),
        }
        shares = {name: count / self.cadence.counts[name] for name, count in full.items()}
        totals = []
        for at, patch in enumerate(work.patches(tile.patch)):
            cost, slowest, everyone = self._stage(at, patch, shares)
            totals.append((cost.cycles * slowest, *(count * everyone for count in cost[1:])))
        return ComputeCost(*map(sum, zip(*totals, strict=True)))

    @cached_property
    def by_role(self) -> dict[Role, Flow]:
        work, cadence, means = self.work, self.cadence, self.means
        mean = Tile(*(means[name] for name in ("channel", "inner", "row", "column")))
        regions, whole = work.regions(work.patches(mean.patch)), work.regions(work.whole)
        flows = {}
        for operand in work.operands:
            role, (_, _, height, width) = operand.role, operand.access.extent
            period, kept, moving = cadence.period(role), cadence.kept(role), work.varies_with[role]
            channels, rows, columns = (span.length for span in regions[role][1:])
            step = work.row_step if role == IFMAP else 1
            tile_rows = (rows - 1) / step + 1
            rows = tile_rows - kept + kept / cadence.counts["row"]
            # What lies in the padding is not loaded.
            if (over := whole[role].rows.length - height) > 0:
                rows = larger(rows - over / step / self.tiles["row"], 0.5)
            if (over := whole[role].columns.length - width) > 0:
                columns = larger(columns - over / self.tiles["column"], 0.5)
            versions = cadence.turns // period
            loads = (
                self.cores
                * versions
                * prod(means[name] for name in ("image", "group") if name in moving)
            )
            each = rows * _transfers_for_a_row(
                operand, channels, columns, operand.stripes.pixels or 1
            )
            pieces = smaller(period, np.ceil(channels * rows))
            transfers = loads * each + self.cores * (versions - 1) * pick(pieces > 1, pieces - 1, 0)
            flows[role] = Flow(
                loads * channels * rows * columns,
                transfers,
                smaller(tile_rows / rows / versions, 1),
                columns,
                columns * tile_rows,
            )
        return flows
