"""The loop bounds of an operator, and the way that it walks a tensor."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from compiler.ir.sizes import Size, Span, ceil_div
from grammars.bundle import walks
from grammars.bundle.walks import Walk


class Extent(NamedTuple):
    """The four axes in which the mesh sees every tensor."""

    images: int
    planes: int
    height: int
    width: int

    @property
    def pixels(self) -> int:
        return self.height * self.width

    @property
    def image_words(self) -> int:
        return self.planes * self.pixels

    @property
    def words(self) -> int:
        return self.images * self.image_words


class Access(NamedTuple):
    """Where an operand's words lie, along each of the operator's four axes."""

    image: Walk = ()
    channel: Walk = ()
    row: Walk = ()
    column: Walk = ()

    @staticmethod
    def dense(extent: tuple[int, int, int, int]) -> "Access":
        return Access(*walks.dense(extent))

    @property
    def extent(self) -> Extent:
        return Extent(*map(walks.length, self))


@dataclass(frozen=True)
class Axis:
    """How a window slides along the height or the width.

    Output `o` reads positions `o * stride + k * dilation` of the padded input, in which element
    `i` stands at `pad + i * upsample`.
    """

    size: int
    out: int
    kernel: int = 1
    stride: int = 1
    dilation: int = 1
    pad: int = 0
    upsample: int = 1
    counted: tuple[int, int] | None = None  # the padded positions that an average divides by

    @property
    def span(self) -> int:
        return (self.kernel - 1) * self.dilation + 1

    def reach(self, outputs: Size) -> Size:
        """The padded positions under a run of outputs."""
        return (outputs - 1) * self.stride + self.span

    def needs(self, outputs: Span) -> Span:
        """The input elements under a run of outputs, before padding is clipped away."""
        first, positions = outputs.start * self.stride - self.pad, self.reach(outputs.length)
        if self.upsample == 1:
            return Span(first, positions)
        return Span(ceil_div(first, self.upsample), ceil_div(positions, self.upsample))

    @property
    def is_pointwise(self) -> bool:
        return self == Axis(self.size, self.size)

    @property
    def elements_read(self) -> int:
        """How many stored elements lie under some tap."""
        touched = np.zeros(self.reach(self.out), bool)
        for tap in range(0, self.span, self.dilation):
            touched[tap :: self.stride][: self.out] = True
        stored = self.pad + np.arange(self.size) * self.upsample
        return int(touched[stored[(stored >= 0) & (stored < len(touched))]].sum())


@dataclass(frozen=True)
class Geometry:
    """An operator that keeps channels apart has one group, and one input for each output."""

    batch: int
    groups: int
    in_channels: int  # N_if, in each group
    out_channels: int  # N_of, in each group
    rows: Axis
    columns: Axis

    @staticmethod
    def pointwise(extent: Extent, in_channels: int = 1) -> "Geometry":
        rows, columns = Axis(extent.height, extent.height), Axis(extent.width, extent.width)
        return Geometry(extent.images, 1, in_channels, extent.planes, rows, columns)

    @property
    def taps(self) -> int:
        return self.rows.kernel * self.columns.kernel

    @property
    def output(self) -> Extent:
        return Extent(self.batch, self.groups * self.out_channels, self.rows.out, self.columns.out)

    @property
    def is_pointwise(self) -> bool:
        return self.rows.is_pointwise and self.columns.is_pointwise

    def flattened(self) -> "Geometry":
        """A pointwise operator, with each image as one long row."""
        pixels = self.output.pixels
        return replace(self, rows=Axis(1, 1), columns=Axis(pixels, pixels))

    def describe(self, name: str, sources: int = 0) -> str:
        """Such as `conv 3x3/2 3>32x112x112`."""
        _, planes, height, width = self.output
        stride = f"/{self.columns.stride}" if self.columns.stride > 1 else ""
        window = f"{self.rows.kernel}x{self.columns.kernel}{stride}"
        return f"{name} {window} {f'{sources}>' * bool(sources)}{planes}x{height}x{width}"
