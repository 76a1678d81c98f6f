"""What the compiler asks of an operator. `compiler/operators` has the answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from compiler.ir.constants import Constant
from compiler.ir.geometry import Access, Geometry
from compiler.ir.numerics import Given, Numerics
from compiler.ir.sizes import Patch, Region, Size, Span
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, Arrays

if TYPE_CHECKING:
    from compiler.ir.builder import Builder
    from compiler.ir.nest import Compute

# A tensor's part in an operator or a step. These three are known to the passes. An operator names
# its other operands itself.
Role = str
IFMAP, OFMAP, FILTERS = "ifmap", "ofmap", "filters"


class Layout(StrEnum):
    """What the MAC array's lanes (P_ox) and rows (P_of) stand for."""

    PLAIN = "plain"  # output columns and output channels
    FLAT = "flat"  # a pointwise layer's image as one long row
    TRANSPOSED = "transposed"  # a fully connected layer's outputs, and its batch
    STACKED = "stacked"  # a depthwise layer's output columns and output rows
    WRAPPED = "wrapped"  # the lanes run on from the end of one padded row into the next


class Traits(NamedTuple):
    """How an operator's regions and scales behave."""

    sums_channels: bool = False  # an output needs all input channels, which may come in parts
    whole_channels: bool = False  # it computes all channels of a pixel at once
    in_place: bool = False  # an output may overwrite the input at its own position
    regular: bool = True  # a region's shape does not depend on where it starts
    padding_word: int = 0
    keeps_scales: bool = False  # channels may have scales of their own, and keep them
    absorbs_scales: bool = False  # channels may have scales of their own, which its weights undo


class ComputeCost(NamedTuple):
    cycles: Size = 0
    macs: Size = 0
    vector_ops: Size = 0
    sram_loads: Size = 0
    sram_stores: Size = 0

    @staticmethod
    def total(*costs: "ComputeCost") -> "ComputeCost":
        return ComputeCost(*map(sum, zip(*costs, strict=True)))


@dataclass(frozen=True)
class Operator(ABC):
    """An operator by shape alone, so that layers of one shape share their search and program."""

    geometry: Geometry

    name: ClassVar[str]  # in a bundle
    traits: ClassVar[Traits] = Traits()

    def needs(self, patch: Patch) -> Region:
        """The region of the ifmap that a patch reads."""
        out, geometry = patch.out, self.geometry
        rows, columns = geometry.rows.needs(out.rows), geometry.columns.needs(out.columns)
        return out._replace(rows=rows, columns=columns)

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        """The regions of its other inputs and of its weights that a patch reads."""
        return {}

    def dense_operands(self) -> dict[Role, Access]:
        """How it would walk those, if each lay in order and served all images."""
        regions = self.operands(self.whole).items()
        return {
            role: Access.dense((1, c.length, r.length, w.length)) for role, (_, c, r, w) in regions
        }

    def scratch_words(self, patch: Patch, core: Core) -> Size:
        return 0

    def laid_out(self, layout: Layout) -> Self | None:
        """The same arithmetic in another layout, if it has that one."""
        if layout == Layout.FLAT and self.geometry.is_pointwise:
            return replace(self, geometry=self.geometry.flattened())
        return None

    @property
    def macs(self) -> int:
        """The model's own count."""
        return 0

    def most_input_bits(self, largest_sum: float) -> int | None:
        """A limit on the fraction bits of all its feature maps together, if it multiplies them."""
        return None

    def rescaled(
        self, constants: Mapping[str, Constant], scale: Constant, shift: Constant
    ) -> Mapping[str, Constant] | None:
        """Its constants with a scale and shift of each output channel folded in, if they can be."""
        return None

    def with_channel_scales(self, constants: Arrays | None = None) -> Self:
        """With a scale for each channel's weights, if it has any and these call for that."""
        return self

    @abstractmethod
    def numerics(self, given: Given) -> Numerics:
        """Its shifts, and whatever else `words` needs. The bounds are added to them."""

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        """Its constant operands in fixed point."""
        return {}

    @abstractmethod
    def write(self, b: "Builder", tile: "Compute", core: Core) -> None:
        """The instructions for a tile in SRAM."""

    @abstractmethod
    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        """Exactly what those instructions take."""

    @property
    def settings(self) -> tuple[str, ...]:
        """Those of its numerics that the instructions take as parameters."""
        return ("shift", "low", "high")

    @property
    def short_name(self) -> str:
        return self.name

    @property
    def whole(self) -> Patch:
        """One image of the whole output."""
        _, planes, height, width = self.geometry.output
        out = Region(0, Span(0, planes), Span(0, height), Span(0, width))
        return Patch(out, Span(0, self.geometry.in_channels))

    def __str__(self) -> str:
        _, planes, height, width = self.geometry.output
        return f"{self.short_name} {planes}x{height}x{width}"
