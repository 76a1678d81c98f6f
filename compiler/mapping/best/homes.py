"""Where a feature map may live between two steps, other than in DRAM."""

from collections.abc import Iterable, Mapping
from math import prod

from compiler.ir.layers import Layer, Shape
from compiler.ir.plans import Grid, Home, Local, Spread, cuts_of, footprint
from compiler.ir.work import Layout, Role, Work, ceil_div
from grammars.target.machine import Target

_LARGEST_SHARE = 0.85  # of a core's SRAM, for one tensor
_WHOLE_ROWS_SHARE = 0.125


def is_small_enough(home: Home, shape: Shape, target: Target) -> bool:
    return footprint(home, shape) <= _LARGEST_SHARE * target.core.sram_words


def may_leave_dram(layers: Iterable[Layer], shapes: Mapping[str, Shape], tensor: str) -> bool:
    """Whether the layers that touch a tensor all see it as the same planes of pixels."""
    return len(shapes[tensor]) in (3, 4) and not any(layer.geometry.is_dense for layer in layers)


def spread_home(shape: Shape, target: Target) -> Spread:
    """Whole rows for each core make fewer transfers, and are worth it while they are small."""
    width, cores = shape[-1], target.mesh.cores
    by_rows = Spread(ceil_div(prod(shape[2:-1]), cores) * width)
    if footprint(by_rows, shape) <= _WHOLE_ROWS_SHARE * target.core.sram_words:
        return by_rows
    return Spread(ceil_div(prod(shape[2:]), cores))


def local_home(work: Work, slices: Grid, role: Role, target: Target) -> Local | None:
    """The share of a tensor that each core of a slicing touches, if no two shares overlap."""
    geometry = work.geometry
    view = work.view(role)
    cuts = cuts_of(work, slices, target.core)
    channels, pixels = (0, view.planes), (0, view.height * view.width)
    if role == Role.IFMAP and geometry.rows.upsample * geometry.columns.upsample > 1:
        return None
    if prod(slices) == 1:
        return Local(channels, pixels)
    if prod(slices) == slices.out_channels and geometry.groups == 1:
        return (
            Local(cuts.out_channels, pixels)
            if role != Role.IFMAP or geometry.kind.channelwise
            else None
        )
    if prod(slices) == slices.rows and (role != Role.IFMAP or geometry.is_pointwise):
        if work.layout == Layout.FLAT:
            return Local(channels, cuts.columns)
        shrink = work.window.rows if role == Role.OFMAP else 1
        return Local(channels, tuple(row // shrink * view.width for row in cuts.rows))
    return None
