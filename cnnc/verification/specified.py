"""Forms that ONNX Runtime refuses and `onnx.reference` gets wrong, as the specification has them.

Each rule takes a node and its inputs, with None for an omitted one, and gives its outputs.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from onnx import NodeProto, helper

from grammars.tooling.arrays import Array

Rule: TypeAlias = Callable[[NodeProto, Sequence[Any]], Sequence[Array]]

_FIRST_NUMPY_BROADCAST_OPSET = 7
_BINARY: dict[str, Callable[[Array, Array], Array]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Div": lambda a, b: (a / b).astype(a.dtype),
    "Pow": np.power,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Xor": np.logical_xor,
    "Equal": np.equal,
    "Greater": np.greater,
    "Less": np.less,
}


def _settings(node: NodeProto) -> dict[str, Any]:
    return {field.name: helper.get_attribute_value(field) for field in node.attribute}


def _from_axis(value: Array, axis: int, rank: int) -> Array:
    """`value` with its first axis under `axis` of a tensor of `rank` axes."""
    return value.reshape(value.shape + (1,) * (rank - axis % rank - value.ndim))


def _old_binary(node: NodeProto, inputs: Sequence[Any]) -> Sequence[Array]:
    (a, b), settings = inputs, _settings(node)
    if settings.get("broadcast") and "axis" in settings and b.size > 1:
        b = _from_axis(b, settings["axis"], a.ndim)
    return [np.asarray(_BINARY[node.op_type](a, b))]


def _old_prelu(node: NodeProto, inputs: Sequence[Any]) -> Sequence[Array]:
    x, slope = inputs
    if x.ndim > 1 and slope.shape == x.shape[1:2]:
        slope = _from_axis(slope, 1, x.ndim)
    return [np.where(x < 0, x * slope, x)]


def _old_gemm(node: NodeProto, inputs: Sequence[Any]) -> Sequence[Array]:
    (a, b, c), settings = inputs, _settings(node)
    product = (a.T if settings.get("transA") else a) @ (b.T if settings.get("transB") else b)
    return [settings.get("alpha", 1.0) * product + settings.get("beta", 1.0) * c]


def _old_dropout(node: NodeProto, inputs: Sequence[Any]) -> Sequence[Array]:
    return [inputs[0], np.ones_like(inputs[0])]


def _old_upsample(node: NodeProto, inputs: Sequence[Any]) -> Sequence[Array]:
    """Output pixel i lies at i / scale in the input."""
    result, settings = inputs[0], _settings(node)
    for axis, scale in ((2, settings["height_scale"]), (3, settings["width_scale"])):
        size = result.shape[axis]
        places = np.arange(int(size * scale)) / scale
        below = places.astype(np.int64)
        near, far = (result.take(at.clip(0, size - 1), axis) for at in (below, below + 1))
        share = _from_axis(places - below, axis, 4) * (b"linear" in settings.get("mode", b""))
        result = (near + share * (far - near)).astype(result.dtype)
    return [result]


def _is_training(node: NodeProto) -> bool:
    settings = _settings(node)
    asked = settings.get("training_mode") or settings.get("is_test") == 0
    return bool(asked or (any(node.output[1:]) and not settings.get("is_test")))


def _batch_norm(node: NodeProto, inputs: Sequence[Any]) -> Sequence[Array]:
    x, gain, offset, old_mean, old_variance = (value.astype(np.float64) for value in inputs)
    mean, variance, settings = old_mean, old_variance, _settings(node)
    if _is_training(node):
        axes = (0, *range(1 + gain.ndim, x.ndim))
        mean, variance = x.mean(axes), x.var(axes)
    inverse_deviation = 1 / np.sqrt(variance + settings.get("epsilon", 1e-5))
    scale = gain * inverse_deviation
    y = x * _from_axis(scale, 1, x.ndim) + _from_axis(offset - mean * scale, 1, x.ndim)
    kept = settings.get("momentum", 0.9)
    running = old_mean * kept + mean * (1 - kept), old_variance * kept + variance * (1 - kept)
    return [value.astype(inputs[0].dtype) for value in (y, *running, mean, inverse_deviation)]


def _pool_pads(settings: dict[str, Any], sizes: Sequence[int], strides: Sequence[int]) -> Any:
    """The padding before and after each spatial axis."""
    mode, axes = settings.get("auto_pad", b""), len(sizes)
    if not mode.startswith(b"SAME"):
        return np.reshape(settings.get("pads", [0] * 2 * axes), (2, axes)).T
    last_window = (np.array(sizes) - 1) // strides * strides
    totals = np.maximum(last_window + settings["kernel_shape"] - sizes, 0)
    before = totals // 2 if mode == b"SAME_UPPER" else (totals + 1) // 2
    return np.stack([before, totals - before], axis=1)


def _pool(node: NodeProto, inputs: Sequence[Any]) -> Sequence[Array]:
    """NaN marks the padding, so that it counts for neither a maximum nor a mean."""
    x, settings = inputs[0], _settings(node)
    kernel, spatial = settings["kernel_shape"], tuple(range(2, x.ndim))
    strides = settings.get("strides", [1] * len(kernel))
    pads = [(0, 0), (0, 0), *_pool_pads(settings, x.shape[2:], strides)]
    fill = 0 if settings.get("count_include_pad") else np.nan
    padded = np.pad(x.astype(np.float64), pads, constant_values=fill)
    windows = np.lib.stride_tricks.sliding_window_view(padded, kernel, spatial)
    windows = windows[:, :, *(slice(None, None, stride) for stride in strides)]
    reduce = np.nanmax if node.op_type == "MaxPool" else np.nanmean
    return [reduce(windows, tuple(range(x.ndim, windows.ndim))).astype(x.dtype)]


_BEFORE_OPSET_7: dict[str, Rule] = {
    **dict.fromkeys(_BINARY, _old_binary),
    "BatchNormalization": _batch_norm,
    "Dropout": _old_dropout,
    "Gemm": _old_gemm,
    "PRelu": _old_prelu,
    "Upsample": _old_upsample,
}


def by_specification(node: NodeProto, opset: int) -> Rule | None:
    """The rule for a node that neither engine can be trusted with."""
    if node.domain not in ("", "ai.onnx"):
        return None
    if node.op_type == "BatchNormalization" and _is_training(node):
        return _batch_norm
    return _BEFORE_OPSET_7.get(node.op_type) if opset < _FIRST_NUMPY_BROADCAST_OPSET else None


def in_place_of_reference(node: NodeProto) -> Rule | None:
    """The rule for a node that ONNX Runtime has refused: `onnx.reference` misplaces pools' pads."""
    settings = _settings(node)
    is_plain = not settings.get("ceil_mode") and max(settings.get("dilations", [1])) == 1
    is_pool = node.op_type in ("AveragePool", "MaxPool") and node.domain in ("", "ai.onnx")
    return _pool if is_pool and is_plain and not any(node.output[1:]) else None
