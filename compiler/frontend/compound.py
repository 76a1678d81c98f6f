"""ONNX's compound operators and exporters' idioms, in the plain operators that the mesh runs.

Each rewrite writes nothing for a form that it does not cover, which then stays as it is.
"""

from collections.abc import Callable, Iterable
from math import prod
from typing import Any

import numpy as np

from compiler.frontend.einsum import as_matmul
from compiler.frontend.graph import attribute, input_of, operator
from compiler.frontend.writer import Writer

_SWAMPING = -1e9  # in float32, an activation that is added to this leaves no trace
_TINY = 1e-30
_FIRST_OPSET_IN_WHICH_MAX_BROADCASTS = 8
_FIRST_OPSET_WITH_AXES_AS_INPUT = {"ReduceSum": 13, "ReduceMean": 18}


def _pairwise(writer: Writer) -> None:
    """`Max`, `Min` or `Mean` of several tensors."""
    node = writer.original
    (total, *terms), is_mean = node.input, node.op_type == "Mean"
    if len(terms) > 1 or (is_mean and terms):
        for index, term in enumerate(terms, 1):
            total = writer.add("Add" if is_mean else node.op_type, total, term, main=index == 1)
        writer.scaled(total, 1 / len(node.input) if is_mean else 1)


def _group_norm(writer: Writer) -> None:
    (x, gain, bias), node = writer.original.input, writer.original
    shape, groups = writer.known.shapes[x], attribute(node, "num_groups")
    ones, zeros = writer.constant(np.ones(groups)), writer.constant(np.zeros(groups))
    grouped, epsilon = writer.reshape(x, shape[0], groups, -1), attribute(node, "epsilon", 1e-5)
    y = writer.add("InstanceNormalization", grouped, ones, zeros, main=True, epsilon=epsilon)
    y = writer.reshape(y, shape[0], prod(writer.known.shapes[gain]), -1)
    y = writer.add("Mul", y, writer.reshape(gain, -1, 1))
    writer.reshape(writer.add("Add", y, writer.reshape(bias, -1, 1)), *shape)


def _of_squares(writer: Writer, op: str, axes: Iterable[int], **more: Any) -> str:
    """`op` reduces the squares of the first operand."""
    x = writer.original.input[0]
    squares, along = writer.add("Mul", x, x), list(map(int, axes))
    if writer.known.opset < _FIRST_OPSET_WITH_AXES_AS_INPUT[op]:
        return writer.add(op, squares, main=True, axes=along, **more)
    return writer.add(op, squares, writer.constant(along, np.int64), main=True, **more)


def _length(writer: Writer) -> None:
    node, name = writer.original, input_of(writer.original, 1)
    axes = writer.known.value(name) if name else attribute(node, "axes")
    if axes is not None and len(axes):
        keeps = attribute(node, "keepdims", 1)
        writer.add("Sqrt", _of_squares(writer, "ReduceSum", axes, keepdims=keeps))


def _unit_length(writer: Writer) -> None:
    node = writer.original
    if attribute(node, "p", 2) == 2 and writer.known.opset >= _FIRST_OPSET_IN_WHICH_MAX_BROADCASTS:
        length = writer.add("Sqrt", _of_squares(writer, "ReduceSum", [attribute(node, "axis", -1)]))
        writer.add("Div", node.input[0], writer.add("Max", length, writer.constant(_TINY)))


def _rms_norm(writer: Writer) -> None:
    (x, gain), node = writer.original.input, writer.original
    rank = len(writer.known.shapes[x])
    mean = _of_squares(writer, "ReduceMean", range(attribute(node, "axis", -1) % rank, rank))
    mean = writer.add("Add", mean, writer.constant(attribute(node, "epsilon", 1e-5)))
    writer.add("Mul", writer.add("Div", x, writer.add("Sqrt", mean)), gain)


def _masked_fill(writer: Writer) -> None:
    """A `Where` that puts minus infinity, or as good as that, in fixed places. It adds a mask."""
    (condition, *sides), known = writer.original.input, writer.known
    where = known.value(condition)
    for at, (filler, x) in enumerate((sides, sides[::-1])):
        value = known.value(filler)
        if where is not None and value is not None and (value <= _SWAMPING).all():
            mask = np.where(where != bool(at), value, 0)
            writer.add("Add", x, writer.constant(mask), main=True)


def _padded_max_pool(writer: Writer) -> None:
    """A `Pad` with minus infinity before a `MaxPool` is that pool's own padding."""
    node, known = writer.original, writer.known
    pad = known.producers.get(node.input[0])
    if not pad or operator(pad) != "Pad" or attribute(pad, "mode", "constant") != "constant":
        return
    margins = known.value(name) if (name := input_of(pad, 1)) else attribute(pad, "pads")
    value = known.value(name) if (name := input_of(pad, 2)) else attribute(pad, "value", 0)
    plain = attribute(node, "auto_pad", "NOTSET") in ("NOTSET", "VALID") and len(node.output) == 1
    if margins is None or value is None or value > _SWAMPING or input_of(pad, 3) or not plain:
        return
    margins, kernel = np.reshape(margins, (2, -1)), attribute(node, "kernel_shape")
    pads = margins[:, 2:] + np.reshape(attribute(node, "pads") or [0] * 2 * len(kernel), (2, -1))
    spatial = margins.min() >= 0 and not margins[:, :2].any()
    if spatial and (pads < kernel).all() and not attribute(node, "ceil_mode"):
        writer.like("MaxPool", pad.input[0], without=("auto_pad",), pads=pads.ravel().tolist())


def _part_of_split(writer: Writer) -> None:
    """`SequenceAt` of a `SplitToSequence`, as `chunk` and `unbind` are exported."""
    node, known = writer.original, writer.known
    split, index = known.producers.get(node.input[0]), known.value(node.input[1])
    if not split or operator(split) != "SplitToSequence" or split.input[0] not in known.shapes:
        return
    axis, given = attribute(split, "axis", 0), input_of(split, 1)
    size, lengths = known.shapes[split.input[0]][axis], known.value(given) if given else np.array(1)
    if index is None or lengths is None:
        return
    starts = np.cumsum([0, *lengths])[:-1] if lengths.ndim else np.arange(0, size, int(lengths))
    start, end = starts[index.item()], np.append(starts[1:], size)[index.item()]
    drops_axis = not given and not attribute(split, "keepdims", 1)
    indices = writer.constant(start if drops_axis else np.arange(start, end), np.int64)
    writer.add("Gather", split.input[0], indices, main=True, axis=axis)


def _heads_apart(writer: Writer, name: str, count: str) -> tuple[str, tuple[int, ...]]:
    """An operand of `Attention` as [batch, heads, tokens, depth], and that shape."""
    shape = writer.known.shapes[name]
    if len(shape) == 4:
        return name, shape
    (batch, tokens, width), heads = shape, attribute(writer.original, count)
    split = writer.reshape(name, batch, tokens, heads, -1)
    return writer.add("Transpose", split, perm=[0, 2, 1, 3]), (batch, heads, tokens, width // heads)


def _attention(writer: Writer) -> None:
    """Without a cache, a cap or shared heads, and with no mask but a constant one."""
    node, known = writer.original, writer.known
    mask = known.value(name) if (name := input_of(node, 3)) else np.zeros((), np.float32)
    shapes = [known.shapes[name] for name in node.input[:3]]
    counts = ("q_num_heads", "kv_num_heads", "kv_num_heads")
    heads = {
        s[1] if len(s) == 4 else attribute(node, n) for s, n in zip(shapes, counts, strict=True)
    }
    plain = {field.name for field in node.attribute if field.i or field.f} <= {
        *(*counts, "scale", "is_causal", "softmax_precision")
    }
    if mask is None or len(node.input) > 4 or len(node.output) > 1 or len(heads) > 1 or not plain:
        return
    mask = np.where(mask, 0, -np.inf) if mask.dtype == bool else mask
    queries, keys = (shape[2 if len(shape) == 4 else 1] for shape in shapes[:2])
    if mask.ndim and mask.shape[-1] != keys:
        return
    if attribute(node, "is_causal"):
        mask = mask + np.triu(np.full((queries, keys), -np.inf), 1)
    if mask.ndim and np.isinf(mask).all(-1).any():  # such a row gives zeros, and a softmax NaN
        return
    (query, shape), (key, _), (value, _) = map(_heads_apart, [writer] * 3, node.input, counts)
    query = writer.scaled(query, attribute(node, "scale", shape[-1] ** -0.5))
    scores = writer.add("MatMul", query, writer.add("Transpose", key, perm=[0, 1, 3, 2]))
    scores = writer.add("Add", scores, writer.constant(mask)) if mask.any() else scores
    y = writer.add("MatMul", writer.add("Softmax", scores, axis=-1), value, main=True)
    if len(shapes[0]) == 3:
        writer.reshape(writer.add("Transpose", y, perm=[0, 2, 1, 3]), shape[0], queries, -1)


_COMPOUND: dict[str, Callable[[Writer], None]] = {
    **dict.fromkeys(("Max", "Min", "Mean"), _pairwise),
    "Attention": _attention,
    "Einsum": as_matmul,
    "GroupNormalization": _group_norm,
    "LpNormalization": _unit_length,
    "RMSNormalization": _rms_norm,
    "ReduceL2": _length,
    "MaxPool": _padded_max_pool,
    "Where": _masked_fill,
}


def spell_out(writer: Writer) -> None:
    node, known = writer.original, writer.known
    operands = [name for name in node.input if name]
    if operator(node) == "SequenceAt":
        _part_of_split(writer)
    elif operator(node) in _COMPOUND and all(name in known.shapes for name in operands):
        floats = (name for name in operands if known.dtypes[name] == np.float32)
        if any(name not in known.constants for name in floats):
            _COMPOUND[operator(node)](writer)
