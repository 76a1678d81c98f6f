"""An ONNX graph in normal form: sorted, in float32, with its constants folded and shapes known."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import onnx
from onnx import NodeProto, helper, numpy_helper

from compiler.frontend.load import MAX_MODEL_BYTES
from compiler.ir.layers import Shape
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array, Arrays, distinct
from grammars.tooling.onnx_tools import IR_VERSION, evaluate_each, is_narrow, reads

FIRST_CONSTANT_OF_SHAPE_OPSET = 9
FIRST_ONE_AXIS_SOFTMAX_OPSET = 13  # before it, a softmax spans its axis and all later ones
PRODUCER = "cnnc"  # marks a model that is in normal form already
RANGES_KEY = "cnnc.ranges"  # in its metadata, if it came from a quantised file
_SMALL = 1024


def operator(node: NodeProto) -> str:
    """The node's type, prefixed with its domain unless that is ONNX's own."""
    return node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"


def attribute(node: NodeProto, name: str, default: Any = None) -> Any:
    for candidate in node.attribute:
        if candidate.name == name:
            value = helper.get_attribute_value(candidate)
            return value.decode(errors="replace") if isinstance(value, bytes) else value
    return default


def input_of(node: NodeProto, index: int) -> str:
    """The name of an optional input, or an empty string."""
    return node.input[index] if index < len(node.input) else ""


def invalid(node: NodeProto, why: str) -> InputError:
    return InputError(f"node {node.name!r} ({node.op_type}) is invalid: {' '.join(why.split())}")


class Names:
    """Hands out names that nothing else has."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)

    def fresh(self, wanted: str) -> str:
        name, number = wanted, 1
        while name in self._taken:
            number += 1
            name = f"{wanted}_{number}"
        self._taken.add(name)
        return name


def tensor_names(nodes: Iterable[NodeProto]) -> Names:
    return Names(name for node in nodes for name in (*node.input, *node.output))


@dataclass(frozen=True, eq=False)
class Graph:
    nodes: tuple[NodeProto, ...]
    inputs: tuple[Port, ...]
    outputs: tuple[str, ...]
    constants: Mapping[str, Array]
    shapes: Mapping[str, Shape]  # of the float tensors whose shape is fixed
    opsets: tuple[onnx.OperatorSetIdProto, ...]
    missing: tuple[str, ...]  # the file's weights that have no data
    placeholders: frozenset[str]  # constants that stand in for them, or were computed from them
    source: Callable[[], bytes] = bytes  # the user's model as given, made self-contained
    derivations: tuple[NodeProto, ...] = ()  # what computes the other placeholders from `missing`
    derived_from: Mapping[str, Array] = field(default_factory=dict)  # `missing`, and what they read
    quantised: bool = False  # whether the file rounds its activations, which this graph does not
    ranges: Mapping[str, float] = field(default_factory=dict)  # magnitudes that its scales imply

    @property
    def opset(self) -> int:
        """The version of ONNX's own operators."""
        return max(entry.version for entry in self.opsets if not entry.domain)

    @cached_property
    def consumers(self) -> Mapping[str, list[NodeProto]]:
        consumers = defaultdict(list)
        for node in self.nodes:
            for name in reads(node):
                consumers[name].append(node)
        return consumers

    def has_one_use(self, tensor: str) -> bool:
        return len(self.consumers[tensor]) == 1 and tensor not in self.outputs

    def uses_later_outputs(self, node: NodeProto) -> bool:
        """Whether anything needs more of a node than its first result."""
        return any(self.consumers[name] or name in self.outputs for name in node.output[1:])

    def setting(self, node: NodeProto, name: str, index: int, default: Any = None) -> Any:
        """A value that old opsets give as an attribute and new ones as an input.

        None if that input is computed at run time.
        """
        if source := input_of(node, index):
            return self.constants.get(source)
        return attribute(node, name, default)

    def run(self, samples: Iterable[Arrays], outputs: Iterable[str]) -> Iterator[dict[str, Array]]:
        """Any tensors of the graph for each sample, in float, from ONNX Runtime."""
        return evaluate_each(self.nodes, self.constants, samples, outputs, self.opsets)

    def to_onnx(self) -> onnx.ModelProto:
        """The graph as a model, in which uniform tensors stay small.

        Placeholders become inputs, but for those that nameless nodes derive from the others.
        """
        model = helper.make_model(
            onnx.GraphProto(name="model"),
            opset_imports=self.opsets,
            ir_version=IR_VERSION,
            producer_name=PRODUCER,
        )
        if self.quantised:
            model.metadata_props.add(key=RANGES_KEY, value=json.dumps(dict(self.ranges)))
        derivations = self.derivations if self.missing else ()
        derived = {name for node in derivations for name in node.output}
        constants = {**(self.derived_from if self.missing else {}), **self.constants}
        graph, names = model.graph, tensor_names((*derivations, *self.nodes))
        ports = [(port.name, np.dtype(port.dtype), port.shape) for port in self.inputs]
        stored_bytes = 0
        for name, value in constants.items():
            if name in derived:
                continue
            uniform = (
                value.size > _SMALL and distinct(value).size == 1 and not is_narrow(value.dtype)
            )
            if name in self.placeholders or name in self.missing:
                ports.append((name, value.dtype, value.shape))
            elif uniform and self.opset >= FIRST_CONSTANT_OF_SHAPE_OPSET:
                shape = numpy_helper.from_array(np.array(value.shape), names.fresh(f"{name}_shape"))
                fill = numpy_helper.from_array(distinct(value).reshape(1))
                graph.initializer.append(shape)
                graph.node.append(
                    helper.make_node("ConstantOfShape", [shape.name], [name], value=fill)
                )
            elif (stored_bytes := stored_bytes + value.nbytes) > MAX_MODEL_BYTES:
                raise InputError("the weights, in float32, are past the limit of 2 GB")
            else:
                graph.initializer.append(numpy_helper.from_array(value, name))
        for name, dtype, dims in ports:
            element = helper.np_dtype_to_tensor_dtype(dtype)
            graph.input.append(helper.make_tensor_value_info(name, element, dims))
        for node in derivations:
            graph.node.append(node)
            graph.node[-1].ClearField("name")
        graph.node.extend(self.nodes)
        graph.output.extend(helper.make_empty_tensor_value_info(name) for name in self.outputs)
        return model
