"""Scalar inputs that steer a model: fixing them, and saying when one needs to be fixed."""

import logging
from collections.abc import Collection, Iterable, Mapping
from math import prod
from typing import TypeAlias

import numpy as np
import onnx

from compiler.frontend.graph import Graph, operator
from compiler.frontend.load import element_type
from compiler.ir.layers import Shape
from grammars.errors import InputError, suggest
from grammars.tooling.arrays import Array
from grammars.tooling.onnx_tools import nested_nodes, reads

Scalar: TypeAlias = float | int | bool

log = logging.getLogger("cnnc")


def _as_input(value: onnx.ValueInfoProto, number: Scalar, given: Shape | None) -> Array:
    name, tensor = value.name, value.type.tensor_type
    shape = given or tuple(max(dim.dim_value, 1) for dim in tensor.shape.dim)
    if not value.type.HasField("tensor_type") or prod(shape) != 1:
        raise InputError(f"input {name!r} is not a scalar", "--input-value fixes only scalars")
    dtype = element_type(tensor.elem_type, f"input {name!r}")
    try:
        with np.errstate(all="ignore"):
            array = np.full(shape, number).astype(dtype)
            held = array.astype(np.float64).item() if "float" in dtype.name else array.item()
        fits = np.isfinite(held) and ("float" in dtype.name or held == number)
    except (OverflowError, TypeError, ValueError):
        fits = False
    if not fits or dtype.kind == "O":
        message = f"input {name!r} is of type {dtype.name}, which cannot hold {number!r}"
        raise InputError(message, "give --input-value a finite value of that type")
    return array


def fixed_inputs(
    graph: onnx.GraphProto, numbers: Mapping[str, Scalar], shapes: Mapping[str, Shape]
) -> dict[str, Array]:
    """The user's values, each in its input's own type and shape."""
    values = {value.name: value for value in graph.input}
    for name in numbers:
        if name not in values:
            raise InputError(f"the model has no input {name!r}", suggest(name, values))
    return {name: _as_input(values[name], numbers[name], shapes.get(name)) for name in numbers}


def _has_layer(nodes: Iterable[onnx.NodeProto]) -> bool:
    return any(
        kind in node.op_type for node in nodes for kind in ("Conv", "Gemm", "MatMul", "Pool")
    )


def _steered(graph: Graph, sized: Collection[str]) -> list[tuple[onnx.NodeProto, set[str]]]:
    """The nodes whose branch or size would fold if some scalar inputs were fixed, with those."""
    sources = {port.name: {port.name} for port in graph.inputs if prod(port.shape) == 1}
    steered = []
    for node in graph.nodes:
        operands = node.input[:1] if operator(node) == "If" else reads(node)
        scalars = {source for name in operands for source in sources.get(name, ())}
        loses_shape = all(name in sized for name in operands) and not all(
            name in sized for name in node.output if name
        )
        if scalars and (operator(node) == "If" or loses_shape):
            steered.append((node, scalars))
        if scalars and all(name in sources or name in graph.constants for name in reads(node)):
            sources |= dict.fromkeys(node.output, scalars)
    return steered


def report_unfixed(graph: Graph, sized: Collection[str]) -> None:
    """Name the inputs to fix: in an error if no layer can be mapped without, else in a warning.

    `sized` are the tensors of any type whose shape is known.
    """
    if not (steered := _steered(graph, sized)):
        return
    node = steered[0][0]
    names = sorted({name for _, scalars in steered for name in scalars})
    what = "the branch that" if operator(node) == "If" else "the size that"
    verb = "takes" if operator(node) == "If" else "gives"
    inputs = "input " + " and ".join(map(repr, sorted(steered[0][1])))
    message = f"{what} node {node.name!r} ({node.op_type}) {verb} depends on the {inputs}"
    hint = "fix it with " + " ".join(f"--input-value {name}=VALUE" for name in names)
    mappable = [other for other in graph.nodes if all(name in sized for name in reads(other))]
    if _has_layer(nested_nodes(graph.nodes)) and not _has_layer(mappable):
        raise InputError(message, hint)
    log.warning("%s, so it and what follows stay on the host; %s", message, hint)
