"""Nodes that only say anew where words are. They become a timed copy where digits cannot say it."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import attribute
from compiler.frontend.propagate import RESHAPES
from compiler.ir.layers import View
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.operators.copy import materialise
from grammars.bundle.walks import Digit, merged

Change = Callable[[View], View | None]


def changed(node: NodeProto, draft: Draft, view: View, change: Change) -> View:
    """`change` must work on any view that is in the model's order."""
    result = change(view)
    if result is None or not draft.memory.admits(result):
        draft.require_mesh(node)
        result = change(materialise(node, draft, view))
        assert result and draft.memory.admits(result)
    return result


def _source(node: NodeProto, draft: Draft) -> View:
    draft.require_mesh(node, between_layers=False)
    if node.input[0] not in draft.on_mesh:
        raise StaysOnHost("its input is on the host")
    for name in filter(None, node.output[: None if node.op_type == "Split" else 1]):
        draft.shape(name)
    return draft.view(node.input[0])


def _rearrange(node: NodeProto, draft: Draft, change: Change) -> None:
    draft.alias(node, node.output[0], changed(node, draft, _source(node, draft), change))


def _take_reshape(node: NodeProto, draft: Draft) -> None:
    shape = draft.shape(node.output[0])
    _rearrange(node, draft, lambda view: views.reshaped(view, shape))


def _take_identity(node: NodeProto, draft: Draft) -> None:
    graph, source = draft.graph, node.input[0]
    training = node.op_type == "Dropout" and graph.setting(node, "", 2, False)
    if training is None or np.any(training) or graph.uses_later_outputs(node):
        raise StaysOnHost("it drops values, or its mask is used")
    if node.op_type == "Sum" and len(node.input) > 1:
        raise StaysOnHost("it does not have two tensors as operands")
    draft.shape(node.output[0])
    if layer := draft.sole_maker(source):
        draft.fold(node, source, layer)
    else:
        _take_reshape(node, draft)


def _take_transpose(node: NodeProto, draft: Draft) -> None:
    order = attribute(node, "perm") or range(len(draft.shape(node.input[0])))[::-1]
    _rearrange(node, draft, lambda view: views.transposed(view, order))


def _take_expand(node: NodeProto, draft: Draft) -> None:
    shape = draft.shape(node.output[0])
    _rearrange(node, draft, lambda view: views.broadcast(view, shape))


def _take_tile(node: NodeProto, draft: Draft) -> None:
    shape = draft.shape(node.output[0])

    def change(view: View) -> View:
        repeats = (Digit(new // old, 0) for new, old in zip(shape, view.shape, strict=True))
        axes = (merged((again, *walk)) for again, walk in zip(repeats, view.axes, strict=True))
        return view._replace(axes=tuple(axes))

    _rearrange(node, draft, change)


def _take_blocks(node: NodeProto, draft: Draft) -> None:
    """`DepthToSpace` and `SpaceToDepth`."""
    (n, c, h, w), side = draft.shape(node.input[0]), attribute(node, "blocksize")
    by_channel = attribute(node, "mode") == "CRD"
    if node.op_type == "SpaceToDepth":
        digits = (n, c, h // side, side, w // side, side)
        order = (0, 1, 3, 5, 2, 4) if by_channel else (0, 3, 5, 1, 2, 4)
    elif by_channel:
        digits, order = (n, c // side**2, side, side, h, w), (0, 1, 4, 2, 5, 3)
    else:
        digits, order = (n, side, side, c // side**2, h, w), (0, 3, 4, 1, 5, 2)
    shape = draft.shape(node.output[0])

    def change(view: View) -> View | None:
        split = views.reshaped(view, digits)
        return split and views.reshaped(views.transposed(split, order), shape)

    _rearrange(node, draft, change)


def sliced(node: NodeProto, draft: Draft, view: View, axis: int, indices: Sequence[int]) -> View:
    """`indices` are evenly spaced."""
    return changed(node, draft, view, lambda each: views.taken(each, axis, indices))


def _take_slice(node: NodeProto, draft: Draft) -> None:
    view, setting = _source(node, draft), draft.graph.setting
    starts, ends = setting(node, "starts", 1), setting(node, "ends", 2)
    if starts is None or ends is None:
        raise StaysOnHost("its bounds are computed at run time")
    axes, steps = (
        setting(node, "axes", 3, range(len(starts))),
        setting(node, "", 4, [1] * len(starts)),
    )
    if axes is None or steps is None:
        raise StaysOnHost("its axes or steps are computed at run time")
    shape = draft.shape(node.output[0])
    for axis, start, step in zip(map(int, axes), map(int, starts), map(int, steps), strict=True):
        size = view.shape[axis]
        first = min(max(start + size * (start < 0), 0), size - 1)
        indices = range(first, first + shape[axis] * step, step)
        view = sliced(node, draft, view, axis % len(shape), indices)
    draft.alias(node, node.output[0], view)


def _take_split(node: NodeProto, draft: Draft) -> None:
    view = _source(node, draft)
    axis = attribute(node, "axis", 0) % len(view.axes)
    ends = accumulate((draft.shape(name)[axis] for name in node.output), initial=0)
    parts = [range(*bounds) for bounds in pairwise(ends)]
    if not all(views.taken(view, axis, part) for part in parts):
        draft.require_mesh(node)
        view = materialise(node, draft, view)
    results = [sliced(node, draft, view, axis, part) for part in parts]
    for name, result in zip(node.output, results, strict=True):
        draft.alias(node, name, result)


TAKES = {
    **dict.fromkeys(RESHAPES, _take_reshape),
    **dict.fromkeys(("Identity", "Dropout", "Cast", "Sum"), _take_identity),
    **dict.fromkeys(("DepthToSpace", "SpaceToDepth"), _take_blocks),
    "Transpose": _take_transpose,
    "Expand": _take_expand,
    "Tile": _take_tile,
    "Slice": _take_slice,
    "Split": _take_split,
}
