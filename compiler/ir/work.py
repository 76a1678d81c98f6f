"""The work of one step on the mesh: a chain of operators, by shape alone.

A step is tiled by its last operator's output. Every other region follows backwards from there.
The *anchor* is the last operator that sums over channels: its input channels may come in parts,
and what comes before it then computes only the channels of each part.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import gcd, prod
from typing import NamedTuple

from compiler.ir.geometry import Access, Extent, Geometry
from compiler.ir.layers import Layer, Network, Stripes, Use
from compiler.ir.operator import FILTERS, IFMAP, OFMAP, Layout, Operator, Role
from compiler.ir.sizes import Patch, Region, Span
from grammars.bundle import walks
from grammars.languages.expr import Var, variables

PSUMS = "psums"  # partial sums that spill to DRAM
COUNTERS = ("group", "image", "channel", "row", "column", "inner")  # the loops over tiles


def prefix(stage: int) -> str:
    """What tells a stage's operands and settings apart from those of the others."""
    return f"s{stage}_" if stage else ""


class Operand(NamedTuple):
    """A tensor that a step reads or writes."""

    role: Role
    stage: int
    own_role: Role  # in its stage's operator
    layer_role: Role  # in its layer; the transposed layout swaps the ifmap and the filters
    access: Access
    offset: int = 0  # within a plane of its tensor; the rest of its address is a parameter
    pixels: int = 0  # of each plane of its tensor; 0 for a constant
    whole: bool = False  # it is all of its tensor, in that tensor's order
    stripes: Stripes = Stripes()

    @property
    def is_weights(self) -> bool:
        return self.layer_role == FILTERS and not self.pixels

    @property
    def is_planar(self) -> bool:
        """Whether its rows are runs of pixels, which can be cut between cores or DRAM ports."""
        image, channel, row, column = self.access
        if not self.pixels or any(digit.stride % self.pixels for digit in (*image, *channel)):
            return False
        low, high = walks.reach((row, column))
        in_plane = self.offset + low >= 0 and self.offset + high < self.pixels
        return in_plane and self.has_unit_columns

    @property
    def has_unit_columns(self) -> bool:
        return [digit.stride for digit in self.access.column] in ([], [1])

    def rows_fit(self, pixels: int) -> bool:
        """Whether each of a planar operand's rows lies within one run of so many pixels."""
        grain = gcd(pixels, *(digit.stride for digit in self.access.row))
        return self.offset % grain + walks.length(self.access.column) <= grain

    @property
    def has_plain_rows(self) -> bool:
        """Whether a row is one run of words, behind one DRAM port."""
        cut = self.pixels and self.stripes.pixels and not self.rows_fit(self.stripes.pixels)
        return self.has_unit_columns and not cut

    @property
    def moves_at_once(self) -> bool:
        """Whether a row of several channels is one transfer."""
        return self.has_plain_rows and len(self.access.channel) <= 1


class Window(NamedTuple):
    rows: int
    columns: int


def _transposed(operand: Operand) -> Operand:
    """The batch becomes the channels, and the features become one row."""
    access = operand.access
    if operand.stage == 0 and operand.role == FILTERS:
        _, outputs, _, inputs = access.extent
        weights = Access.dense((1, inputs, 1, outputs))
        return operand._replace(role=IFMAP, own_role=IFMAP, access=weights)
    if operand.role == IFMAP:
        operand = operand._replace(role=FILTERS, own_role=FILTERS)
    elif not (access.image or access.channel):
        return operand
    return operand._replace(access=Access(channel=access.image, column=access.channel))


def _flattened(operand: Operand) -> Operand:
    access = operand.access
    row = walks.merged(access.row + access.column)
    return operand._replace(access=access._replace(row=(), column=row))


def _within(use: Use, network: Network) -> tuple[int, int, bool, Stripes] | tuple[()]:
    if not use.tensor:
        return ()
    extent, stripes = network.tensors[use.tensor], network.stripes.get(use.tensor, Stripes())
    return use.offset % extent.pixels, extent.pixels, use.access == Access.dense(extent), stripes


def covers_input_once(operator: Operator) -> bool:
    """Whether its windows tile its input, with no padding, overlap or rest."""
    axes = (operator.geometry.rows, operator.geometry.columns)
    return all(a.pad == 0 and a.span == a.stride and a.out * a.stride == a.size for a in axes)


def entry_stride(use: Use, batch: int) -> int | None:
    """The words from one entry of the batch to the next, if the images are in that order."""
    images = walks.length(use.access.image)
    if not use.access.image:
        return 0
    if images % batch:
        return None
    split = walks.regrouped([use.access.image], (batch, images // batch))
    return split[0][0].stride if split and len(split[0]) == 1 else None


@dataclass(frozen=True)
class Work:
    stages: tuple[Operator, ...]
    operands: tuple[Operand, ...]
    layout: Layout = Layout.PLAIN
    image_rows: int = 1  # the rows that a flat layout laid end to end

    @staticmethod
    def of(layers: Sequence[Layer], network: Network) -> "Work":
        def operands() -> Iterator[Operand]:
            for stage, layer in enumerate(layers):
                for role, use in layer.uses.items():
                    inner = (
                        stage > 0 if role == IFMAP else role == OFMAP and stage + 1 < len(layers)
                    )
                    name = role if role in (IFMAP, OFMAP) else prefix(stage) + role
                    if not inner:
                        yield Operand(name, stage, role, role, use.access, *_within(use, network))

        return Work(tuple(layer.operator for layer in layers), tuple(operands()))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.stages, self.operands, self.layout))

    @cached_property
    def by_role(self) -> Mapping[Role, Operand]:
        return {operand.role: operand for operand in self.operands}

    @property
    def weight_words(self) -> int:
        return sum(each.access.extent.words for each in self.operands if each.is_weights)

    @cached_property
    def anchor(self) -> int:
        summing = (at for at, stage in enumerate(self.stages) if stage.traits.sums_channels)
        return max(summing, default=0)

    @property
    def geometry(self) -> Geometry:
        """The anchor's, which has the step's groups and channels."""
        return self.stages[self.anchor].geometry

    @property
    def output(self) -> Extent:
        return self.stages[-1].geometry.output

    @cached_property
    def window(self) -> Window:
        """The anchor's rows and columns for each of the step's."""
        later = [stage.geometry for stage in self.stages[self.anchor + 1 :]]
        return Window(prod(g.rows.stride for g in later), prod(g.columns.stride for g in later))

    @cached_property
    def pool_window(self) -> Window:
        """The same, if the step ends in pools that cover their input once; otherwise 1 by 1."""
        exact = all(map(covers_input_once, self.stages[self.anchor + 1 :]))
        return self.window if exact else Window(1, 1)

    @property
    def is_regular(self) -> bool:
        return all(stage.traits.regular for stage in self.stages)

    @property
    def is_wrapped(self) -> bool:
        return self.layout == Layout.WRAPPED

    def forwarded(self, group: Role) -> list[Operand]:
        """What cores pass to each other under the name `ifmap` or `filters`."""
        return [operand for operand in self.operands if operand.own_role == group]

    def dividing_axes(self, group: Role) -> list[str]:
        """Cores whose slices agree along these axes need the same words of such operands."""
        loops = {"group"}.union(*(self.varies_with[each.role] for each in self.forwarded(group)))
        axes = dict(
            zip(COUNTERS, ("groups", "images", "out_channels", "rows", "columns"), strict=False)
        )
        if self.layout == Layout.FLAT and "column" in loops:
            loops.add("row")
        return [axis for loop, axis in axes.items() if loop in loops]

    @property
    def row_step(self) -> int:
        """Under a one-row kernel, only the rows that the stride lands on are loaded."""
        rows = self.stages[0].geometry.rows
        return rows.stride if rows.kernel == 1 and self.stages[0].traits.regular else 1

    def patches(self, tile: Patch) -> list[Patch]:
        """What each stage computes for a tile, whose `out` is a region of the step's output."""
        found, out = [], tile.out
        for at in reversed(range(len(self.stages))):
            stage = self.stages[at]
            whole_sums = Patch(out, Span(0, stage.geometry.in_channels))
            found.append(tile._replace(out=out) if at == self.anchor else whole_sums)
            out = stage.needs(found[-1])
        return found[::-1]

    def regions(self, patches: Sequence[Patch]) -> dict[Role, Region]:
        """What those patches touch of each operand."""
        regions = {IFMAP: self.stages[0].needs(patches[0]), OFMAP: patches[-1].out}
        for at, (stage, patch) in enumerate(zip(self.stages, patches, strict=True)):
            regions |= {prefix(at) + role: part for role, part in stage.operands(patch).items()}
        return regions

    @cached_property
    def traced(self) -> list[Patch]:
        """The patches of a tile that lies anywhere."""
        group, image, channel, row, column, inner = map(Var, COUNTERS)
        spans = (Span(start, 1) for start in (group + channel, row, column))
        return self.patches(Patch(Region(image, *spans), Span(inner, 1), group))

    @cached_property
    def varies_with(self) -> Mapping[Role | int, frozenset[str]]:
        """The loops that move each operand's region, and the output region of each stage."""
        regions: dict[Role | int, Region] = {at: each.out for at, each in enumerate(self.traced)}
        regions.update(self.regions(self.traced).items())
        return {
            key: frozenset().union(*map(variables, region.sizes)) for key, region in regions.items()
        }

    @cached_property
    def whole(self) -> list[Patch]:
        """The patches for one whole image."""
        inner = Span(0, self.geometry.in_channels)
        return self.patches(self.stages[-1].whole._replace(inner=inner))

    def laid_out(self, layout: Layout) -> "Work | None":
        """The step in a layout, if it has that one. Later stages stack their rows if they can."""
        first, *later = self.stages
        rows, operands = 1, self.operands
        if layout in (Layout.FLAT, Layout.TRANSPOSED):
            stages = [stage.laid_out(layout) for stage in self.stages]
        else:
            head = first if layout == Layout.PLAIN else first.laid_out(layout)
            stages = [head, *(stage.laid_out(Layout.STACKED) or stage for stage in later)]
        if layout == Layout.FLAT:
            rows, operands = first.geometry.rows.size, tuple(map(_flattened, operands))
            possible = rows > 1 and all(len(operand.access.column) <= 1 for operand in operands)
        elif layout == Layout.TRANSPOSED:
            operands = tuple(map(_transposed, operands))
            possible = first.traits.sums_channels and self.anchor == 0
        else:
            possible = layout != Layout.WRAPPED or self._can_wrap
        # A planar tensor may be cut between cores or ports, so its rows must stay runs of pixels.
        pairs = zip(self.operands, operands, strict=True)
        possible &= all(new.is_planar for old, new in pairs if old.is_planar and old.pixels > 1)
        laid = tuple(filter(None, stages))
        return Work(laid, operands, layout, rows) if possible and len(laid) == len(stages) else None

    @property
    def _can_wrap(self) -> bool:
        """Only whole, unpadded rows of the first stage lie at one pitch in both its buffers."""
        rows_as_they_are = self.whole[0].out[2:] == self.stages[0].whole.out[2:]
        plain_rows = self.by_role[IFMAP].has_plain_rows
        return self.anchor == 0 and self.is_regular and rows_as_they_are and plain_rows

    def for_part(self, entries: int, batch: int) -> "Work":
        """The step, in the plain layout, on the first `entries` of a batch."""
        if entries == batch:
            return self
        images = self.geometry.batch // batch * entries

        def shortened(operand: Operand) -> Operand:
            if not operand.access.image:
                return operand
            split = walks.regrouped([operand.access.image], (batch, images // entries))
            assert split, "only steps whose images follow the batch are run in parts"
            image = walks.merged([(entries, split[0][0].stride), *split[1]])
            return operand._replace(access=operand.access._replace(image=image))

        stages = (replace(s, geometry=replace(s.geometry, batch=images)) for s in self.stages)
        return Work(tuple(stages), tuple(map(shortened, self.operands)))

    def __str__(self) -> str:
        return str(self.stages[0]) + "".join(f" +{stage.short_name}" for stage in self.stages[1:])
