"""The work of one step on the mesh, by shape alone, so that layers of one shape share it."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple

from compiler.ir.layers import Axis, Geometry, Kind


def ceil_div(value: Any, divisor: Any) -> Any:
    """For integers, arrays and expressions alike."""
    return (value + divisor - 1) // divisor


class Layout(StrEnum):
    """What the MAC array's lanes (P_ox) and rows (P_of) stand for."""

    PLAIN = "plain"  # output columns and output channels
    FLAT = "flat"  # a pointwise layer's image as one long row
    TRANSPOSED = "transposed"  # a fully connected layer's outputs, and its batch
    STACKED = "stacked"  # a depthwise layer's output columns and output rows


class Role(StrEnum):
    """A tensor's part in a step. In the transposed layout, the ifmap and the filters swap."""

    IFMAP = "ifmap"
    FILTERS = "filters"
    BIASES = "biases"
    RESIDUAL = "residual"
    OFMAP = "ofmap"
    PSUMS = "psums"


class View(NamedTuple):
    """A tensor as planes of rows."""

    planes: int
    height: int
    width: int


class Window(NamedTuple):
    rows: int
    columns: int


NO_POOL = Window(1, 1)


def _flattened(geometry: Geometry) -> Geometry:
    """A pointwise layer, or a pool over the whole image, on one long row."""
    pixels = geometry.rows.size * geometry.columns.size
    columns = Axis(pixels, pixels) if geometry.is_pointwise else Axis(pixels, 1, pixels, pixels)
    return replace(geometry, rows=Axis(1, 1), columns=columns)


def tiles_exactly(pool: Geometry) -> bool:
    """Whether a pool's windows cover its input once, so that fusing it repeats no work."""
    return all(
        not axis.is_padded
        and axis.dilation == 1
        and axis.out * axis.kernel == axis.size
        and (axis.stride == axis.kernel or axis.out == 1)
        for axis in (pool.rows, pool.columns)
    )


@dataclass(frozen=True)
class Work:
    """A layer, and the residual add and pool that are fused into it."""

    geometry: Geometry
    adds: bool = False
    pool: Geometry | None = None
    layout: Layout = Layout.PLAIN
    image_rows: int = 1  # the rows that a flat layout laid end to end

    @property
    def has_residual(self) -> bool:
        return self.adds or self.geometry.kind == Kind.ADD

    @property
    def add_geometry(self) -> Geometry:
        """The fused add, as a layer of its own."""
        planes, height, width = self.view(Role.RESIDUAL)
        axes = Axis(height, height), Axis(width, width)
        return Geometry(Kind.ADD, self.geometry.batch, 1, 1, planes, *axes)

    @property
    def window(self) -> Window:
        """The rows and columns of output that must stay together, for the pool."""
        return Window(self.pool.rows.kernel, self.pool.columns.kernel) if self.pool else NO_POOL

    def view(self, role: Role, psum_words: int = 1) -> View:
        geometry = self.geometry
        planes = geometry.output_planes
        height = geometry.rows.out
        width = geometry.columns.out
        match role:
            case Role.IFMAP:
                return View(geometry.input_planes, geometry.rows.size, geometry.columns.size)
            case Role.FILTERS:
                return View(planes, 1, geometry.in_channels * geometry.taps)
            case Role.BIASES:
                return View(
                    1,
                    1,
                    width if self.layout == Layout.TRANSPOSED else planes * geometry.bias_pitch,
                )
            case Role.OFMAP:
                return View(planes, height // self.window.rows, width // self.window.columns)
            case Role.PSUMS:
                return View(planes, height, width * psum_words)
        return View(planes, height, width)

    @property
    def layouts(self) -> list[Layout]:
        geometry, rows = self.geometry, self.geometry.rows
        layouts = [Layout.PLAIN]
        if geometry.is_dense and not (self.pool or geometry.channel_scales):
            layouts.append(Layout.TRANSPOSED)
        pools_all = not self.pool or self.pool.rows.out == self.pool.columns.out == 1
        if geometry.is_pointwise and rows.size > 1 and pools_all:
            layouts.append(Layout.FLAT)
        overlapping = rows.dilation == 1 and rows.stride < rows.kernel
        if geometry.kind == Kind.DEPTHWISE and overlapping:
            layouts.append(Layout.STACKED)
        return layouts

    def laid_out(self, layout: Layout) -> "Work":
        geometry = self.geometry
        if layout == Layout.FLAT:
            pool = _flattened(self.pool) if self.pool else None
            return Work(_flattened(geometry), self.adds, pool, layout, geometry.rows.size)
        if layout == Layout.TRANSPOSED:
            outputs = Axis(geometry.out_channels, geometry.out_channels)
            geometry = replace(geometry, batch=1, out_channels=geometry.batch, columns=outputs)
        return replace(self, geometry=geometry, layout=layout)
