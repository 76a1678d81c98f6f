"""`Pad` on any axis. Zeros before a convolution cost nothing; the rest is a timed copy."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import attribute, input_of
from compiler.ir.constants import Constant
from compiler.ir.geometry import Axis, Geometry
from compiler.ir.layers import View
from compiler.ir.operator import IFMAP, Layout, Traits
from compiler.lowering import views
from compiler.lowering.draft import Draft, Prelude, StaysOnHost
from compiler.lowering.places import MASK
from compiler.operators.concat import Piece, join
from compiler.operators.conv import only_convolutions_read
from compiler.operators.copy import Copy
from compiler.operators.gather import pick_along
from compiler.operators.rearrange import sliced
from compiler.operators.resize import Line, add_resize
from compiler.operators.windows import FLAT, image_use

Margins = list[tuple[int, int]]  # before and after each axis


@dataclass(frozen=True)
class ZeroPad(Copy):
    name = "pad"
    traits = Traits(keeps_scales=True)

    def laid_out(self, layout: Layout) -> Self | None:
        return None


def _margins(node: NodeProto, draft: Draft) -> Margins:
    rank, setting = len(draft.shape(node.input[0])), draft.graph.setting
    pads, axes = setting(node, "pads", 1), setting(node, "", 3, range(rank))
    if pads is None or axes is None:
        raise StaysOnHost("its margins are computed at run time")
    given = {int(a) % rank: (int(pads[at]), int(pads[at + len(axes)])) for at, a in enumerate(axes)}
    return [given.get(axis, (0, 0)) for axis in range(rank)]


def _with_zeros(node: NodeProto, draft: Draft, view: View, margins: Margins) -> View:
    """Around the height and width of an image, in one layer."""
    axes = [
        Axis(size, before + size + after, pad=before)
        for size, (before, after) in zip(view.shape[2:], margins[2:], strict=True)
    ]
    op = ZeroPad(Geometry(view.shape[0], 1, 1, view.shape[1], *[FLAT, *axes][-2:]))
    result = views.in_order(node.output[0], draft.shape(node.output[0]))
    return draft.add(node, op, {IFMAP: image_use(node, draft, view)}, result)


def _along(
    node: NodeProto, draft: Draft, view: View, axis: int, margin: tuple[int, int], value: Constant
) -> View:
    mode, shape = attribute(node, "mode", "constant"), view.shape
    if mode == "constant":
        borders = (value.then("broadcast", (*shape[:axis], n, *shape[axis + 1 :])) for n in margin)
        pieces: list[Piece] = [next(borders), view, next(borders)]
        sizes = (margin[0], 1, margin[1])
        return join(node, draft, [each for each, n in zip(pieces, sizes, strict=True) if n], axis)
    if mode == "edge" and len(shape) in (3, 4) and axis >= 2:
        return add_resize(
            node, draft, view, axis, shape[axis] + sum(margin), Line(1, -margin[0], 1)
        )
    return pick_along(
        node, draft, view, axis, np.pad(np.arange(shape[axis]), margin, mode).tolist()
    )


def _take(node: NodeProto, draft: Draft) -> None:
    source, output, margins = node.input[0], node.output[0], _margins(node, draft)
    draft.shape(output)
    value = Constant.full(attribute(node, "value", 0.0))
    if name := input_of(node, 2):
        value = draft.constant(name).then("reshape", ())
    zeros = attribute(node, "mode", "constant") == "constant" and not value.value
    spatial = len(margins) in (3, 4) and not any(map(any, margins[:2]))
    around_image = zeros and spatial and min(map(min, margins)) >= 0
    if (
        around_image
        and source not in draft.graph.constants
        and only_convolutions_read(output, draft)
    ):
        draft.preludes[output] = Prelude(node.name, source, tuple(m[0] for m in margins[2:]))
        return
    if not abs(value.value) <= MASK:
        draft.masked.add(output)
        raise StaysOnHost("16 bits would spoil its constant")
    draft.require_mesh(node, between_layers=max(map(max, margins)) > 0)
    view = draft.view(source)
    if around_image and any(map(any, margins)):
        _with_zeros(node, draft, view, margins)
        return
    for axis, (before, after) in enumerate(margins):
        if min(before, after) < 0:
            kept = range(max(-before, 0), view.shape[axis] + min(after, 0))
            if not kept:
                raise StaysOnHost("it crops everything")
            view = sliced(node, draft, view, axis, kept)
        if max(before, after) > 0:
            view = _along(node, draft, view, axis, (max(before, 0), max(after, 0)), value)
    draft.alias(node, output, view)


TAKES = {"Pad": _take}
