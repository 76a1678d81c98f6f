"""`Concat`. Its parts are written where the whole needs them; one that cannot move is copied."""

from collections.abc import Sequence
from math import prod

from onnx import NodeProto

from compiler.frontend.graph import attribute
from compiler.ir.constants import Constant
from compiler.ir.layers import Shape, View
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.memory import Memory
from compiler.operators.copy import copy_into, materialise

Piece = View | Constant


def _shape_of(piece: Piece) -> Shape:
    return piece.value.shape if isinstance(piece, Constant) else piece.shape


def _movable(pieces: Sequence[Piece], memory: Memory, images: int) -> list[list[str] | None]:
    """The tensors that make up each piece, or None for one that must be copied."""
    parts = [memory.parts(each, images) if isinstance(each, View) else None for each in pieces]
    at = 1
    while at < len(parts):
        earlier = [name for index in range(at) for name in parts[index] or [f"/{index}"]]
        if memory.can_follow(earlier, parts[at] or [f"/{at}"]):
            at += 1
        elif memory.has_end(earlier):
            parts[at] = None
        else:
            parts[at - 1], at = None, max(at - 1, 1)
    return parts


def join(node: NodeProto, draft: Draft, pieces: Sequence[Piece], axis: int) -> View:
    shapes = list(map(_shape_of, pieces))
    shape = (*shapes[0][:axis], sum(each[axis] for each in shapes), *shapes[0][axis + 1 :])
    extent = views.extent_of(shape)
    if len(pieces) == 1 and isinstance(pieces[0], View):
        return pieces[0]
    outer, images = prod(shape[:axis]), {views.extent_of(each).images for each in shapes}
    if images != {outer}:
        draft.require_mesh(node)
        whole, start = views.in_order(draft.allocate(node.output[0], extent), shape), 0
        for piece, each in zip(pieces, shapes, strict=True):
            place = views.taken(whole, axis, range(start, start := start + each[axis]))
            assert place
            copy_into(node, draft, piece, place)
        return whole
    movable = _movable(pieces, draft.memory, outer)
    if not all(movable):
        draft.require_mesh(node)
    tensors = [
        name
        for piece, parts in zip(pieces, movable, strict=True)
        for name in parts or [materialise(node, draft, piece).tensor]
    ]
    planes = extent.planes * extent.images // outer
    name = draft.allocate(node.output[0], extent._replace(images=outer, planes=planes))
    draft.memory.join(name, tensors)
    return views.in_order(name, shape)


def _take(node: NodeProto, draft: Draft) -> None:
    graph, output = draft.graph, node.output[0]
    draft.require_mesh(node, between_layers=not draft.on_mesh.issuperset(node.input))
    axis = attribute(node, "axis", 1) % len(draft.shape(output))
    if any(name not in graph.shapes for name in node.input):
        raise StaysOnHost("not a float tensor of fixed shape")
    pieces = [
        draft.constant(name) if name in graph.constants else draft.view(name)
        for name in node.input
        if prod(graph.shapes[name])
    ]
    draft.alias(node, output, join(node, draft, pieces, axis))


TAKES = {"Concat": _take}
