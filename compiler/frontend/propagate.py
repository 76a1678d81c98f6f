"""One walk over the sorted nodes that infers every shape and folds every constant."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod

import numpy as np
import onnx
from onnx import NodeProto, TypeProto, helper, numpy_helper, shape_inference

from compiler.frontend.expand import expand
from compiler.frontend.graph import Names, attribute, operator, tensor_names
from compiler.frontend.load import as_float32, check_size, missing_shape
from compiler.ir.layers import Shape
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array
from grammars.tooling.onnx_tools import IR_VERSION, evaluate, reads, subgraphs

RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Identity")
_SHAPE_FROM_VALUES = ("NonZero", "NonMaxSuppression", "Unique", "Compress", "Loop", "Range")
_SIZED_BY_FLOATS = ("Resize", "Upsample", "Range")
_RANDOM = ("Random", "Bernoulli", "Multinomial")
_SHAPE_OPERAND = 64  # the most elements in a tensor that shape inference may need to read


def placeholder(shape: Sequence[int], dtype: np.dtype[np.generic]) -> Array:
    """A stand-in for weights without data. It takes no memory."""
    return np.broadcast_to(as_float32(np.ones((), dtype)), tuple(shape))


def _inference_may_differ(node: NodeProto) -> bool:
    """Whether ONNX's shape inference and ONNX Runtime are known to round a size differently."""
    same = node.op_type != "Conv" and attribute(node, "auto_pad", "").startswith("SAME")
    return bool(same or node.op_type in ("Resize", "Upsample") or attribute(node, "ceil_mode"))


class Propagator:
    def __init__(
        self,
        inputs: Iterable[Port],
        constants: Mapping[str, Array],
        placeholders: Iterable[str],
        opsets: Sequence[onnx.OperatorSetIdProto],
    ) -> None:
        self.opsets = list(opsets)
        self.nodes: list[NodeProto] = []
        self.derivations: list[NodeProto] = []  # the nodes that were folded into placeholders
        self.constants: dict[str, Array] = {}
        self.placeholders = set(placeholders)
        self.shapes: dict[str, Shape] = {}
        self.dtypes: dict[str, np.dtype[np.generic]] = {}
        for port in inputs:
            self.shapes[port.name] = port.shape
            self.dtypes[port.name] = np.dtype(port.dtype)
        for name, value in constants.items():
            self._set_constant(name, value)

    def _set_constant(self, name: str, value: Array) -> None:
        self.constants[name] = value = as_float32(value)
        self.shapes[name], self.dtypes[name] = value.shape, value.dtype

    def _type(self, name: str) -> TypeProto:
        element = helper.np_dtype_to_tensor_dtype(self.dtypes[name])
        return helper.make_tensor_type_proto(element, self.shapes[name])

    def _infer(self, node: NodeProto) -> None:
        """ONNX's own inference, which also checks the node."""
        version = next((entry.version for entry in self.opsets if entry.domain == node.domain), 1)
        if not onnx.defs.has(node.op_type, version, node.domain) or any(subgraphs(node)):
            return
        known = (n for n in node.input if n in self.constants and n not in self.placeholders)
        small = (name for name in known if self.constants[name].size <= _SHAPE_OPERAND)
        try:
            types = shape_inference.infer_node_outputs(
                onnx.defs.get_schema(node.op_type, version, node.domain),
                node,
                {name: self._type(name) for name in node.input if name},
                {name: numpy_helper.from_array(self.constants[name], name) for name in small},
                opset_imports=self.opsets,
                ir_version=IR_VERSION,
            )
        except (shape_inference.InferenceError, onnx.checker.ValidationError, ValueError) as cause:
            reason = " ".join(str(cause).split())
            raise InputError(f"node {node.name!r} ({node.op_type}) is invalid: {reason}") from None
        for name, inferred in types.items():
            tensor = inferred.tensor_type
            fixed = tensor.HasField("shape") and all(
                d.HasField("dim_value") for d in tensor.shape.dim
            )
            if name and fixed and tensor.elem_type:
                self.shapes[name] = tuple(dim.dim_value for dim in tensor.shape.dim)
                self.dtypes[name] = helper.tensor_dtype_to_np_dtype(tensor.elem_type)
                check_size(name, self.shapes[name])

    def _probe(self, node: NodeProto) -> None:
        """Learn shapes by running the node on zeros, unless they could depend on the values."""
        varying = [name for name in reads(node) if name not in self.constants]
        if node.op_type in _SHAPE_FROM_VALUES or any(
            self.dtypes[name] not in (np.float32, np.int8, np.uint8) for name in varying
        ):
            return
        zeros = {name: np.zeros(self.shapes[name], self.dtypes[name]) for name in varying}
        for name, value in self._evaluate(node, zeros).items():
            self.shapes[name], self.dtypes[name] = value.shape, value.dtype

    def _evaluate(self, node: NodeProto, varying: Mapping[str, Array]) -> dict[str, Array]:
        """Empty if ONNX Runtime cannot run the node alone; it is then left to the host."""
        values = {**self.constants, **varying}
        try:
            results = evaluate([node], values, filter(None, node.output), self.opsets)
        except InputError:
            return {}
        return results if all(isinstance(v, np.ndarray) for v in results.values()) else {}

    def _folded(self, node: NodeProto) -> dict[str, Array]:
        """The node's outputs if they are constant. Common cases skip ONNX Runtime, for speed."""
        op, output, sources = operator(node), node.output[0], reads(node)
        if op == "Shape":
            window = slice(attribute(node, "start", 0), attribute(node, "end"))
            return {output: np.array(self.shapes[node.input[0]][window], np.int64)}
        if op == "Size":
            return {output: np.array(prod(self.shapes[node.input[0]]), np.int64)}
        if op.startswith(_RANDOM) or not all(name in self.constants for name in sources):
            return {}
        if self.placeholders.intersection(sources):
            results = list(filter(None, node.output))
            if not all(name in self.shapes for name in results):
                return {}
            self.placeholders.update(results)
            self.derivations.append(node)
            return {name: placeholder(self.shapes[name], self.dtypes[name]) for name in results}
        if op == "Constant" and (tensor := attribute(node, "value")):
            return {output: numpy_helper.to_array(tensor)}
        if op == "ConstantOfShape":
            fill = attribute(node, "value")
            value = numpy_helper.to_array(fill).reshape(()) if fill else np.zeros((), np.float32)
            return {output: np.broadcast_to(value, self.shapes[output])}
        if op in RESHAPES and output in self.shapes:
            return {output: self.constants[node.input[0]].reshape(self.shapes[output])}
        return self._evaluate(node, {})

    def _visit(self, node: NodeProto) -> None:
        if all(name in self.shapes for name in reads(node)):
            if node.op_type in _SIZED_BY_FLOATS and (absent := self.placeholders & {*node.input}):
                raise missing_shape(min(absent))
            self._infer(node)
            if operator(node) == "Reshape" and node.output[0] in self.shapes:
                before, after = self.shapes[node.input[0]], self.shapes[node.output[0]]
                if prod(before) != prod(after):
                    raise InputError(f"node {node.name!r} cannot reshape {before} to {after}")
            if folded := self._folded(node):
                for name, value in folded.items():
                    self._set_constant(name, value)
                return
            unknown = any(name and name not in self.shapes for name in node.output)
            if unknown or _inference_may_differ(node):
                self._probe(node)
        self.nodes.append(node)

    def walk(self, nodes: Sequence[NodeProto]) -> None:
        tensors, names = tensor_names(nodes), Names(node.name for node in nodes)
        pending = list(reversed(nodes))
        while pending:
            node = pending.pop()
            known = self.constants if self.placeholders.isdisjoint(node.input) else {}
            if parts := list(expand(node, self.shapes, known, tensors, names)):
                pending += reversed(parts)
            else:
                self._visit(node)
