"""`Gather` with constant indices: a view, a change of the next weights, or a timed selection."""

from collections.abc import Sequence

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import attribute, invalid
from compiler.ir.constants import Constant
from compiler.ir.layers import View
from compiler.lowering import views
from compiler.lowering.draft import Draft, Prelude, StaysOnHost
from compiler.operators.concat import join
from compiler.operators.conv import only_convolutions_read
from compiler.operators.matmul import add_dense
from compiler.operators.rearrange import changed, sliced
from compiler.operators.weighted import weights_of

_MOST_RUNS = 4  # each is a copy of its own; more are picked by a product with zeros and ones


def _runs(indices: Sequence[int]) -> list[list[int]]:
    """The indices as evenly spaced runs."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and (len(run := runs[-1]) == 1 or index - run[-1] == run[1] - run[0]):
            runs[-1].append(index)
        else:
            runs.append([index])
    return runs


def _as_view(draft: Draft, view: View, axis: int, indices: Sequence[int]) -> View | None:
    result = views.taken(view, axis, indices)
    return result if result and draft.memory.admits(result) else None


def pick_along(
    node: NodeProto, draft: Draft, view: View, axis: int, indices: Sequence[int]
) -> View:
    if result := _as_view(draft, view, axis, indices):
        return result
    draft.require_mesh(node)
    if len(runs := _runs(indices)) <= _MOST_RUNS:
        return join(node, draft, [sliced(node, draft, view, axis, run) for run in runs], axis)
    ones = Constant.full(1, len(indices)).then("diag")
    weights = weights_of(ones.then("scatter", 1, list(indices), view.shape[axis]))
    fields = {"part": "pick", "macs": 0, "bound": draft.bound_of(view)}
    return add_dense(node, draft, view, axis, weights, "", **fields)


def _take(node: NodeProto, draft: Draft) -> None:
    draft.require_mesh(node, between_layers=False)
    graph, (source, given), output = draft.graph, node.input, node.output[0]
    if given not in graph.constants or source not in draft.on_mesh:
        raise StaysOnHost("its indices are computed at run time")
    view, shape = draft.view(source), draft.shape(output)
    axis = attribute(node, "axis", 0) % len(view.axes)
    size, flat = view.shape[axis], graph.constants[given].ravel().astype(np.int64)
    if flat.min() < -size or flat.max() >= size:
        raise invalid(node, f"an index is outside the {size} entries of its axis")
    indices = (flat % size).tolist()
    picks_channels = axis == graph.constants[given].ndim == 1
    irregular = picks_channels and not _as_view(draft, view, axis, indices)
    if irregular and only_convolutions_read(output, draft, grouped=False):
        draft.preludes[output] = Prelude(node.name, source, (0,) * (len(shape) - 2), indices)
        return
    picked = pick_along(node, draft, view, axis, indices)
    result = changed(node, draft, picked, lambda each: views.reshaped(each, shape))
    draft.alias(node, output, result)


TAKES = {"Gather": _take}
