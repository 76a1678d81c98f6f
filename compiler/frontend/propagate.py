"""One walk over the sorted nodes that infers every shape and folds every constant."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import onnx
from onnx import NodeProto, TypeProto, helper, numpy_helper, shape_inference

from compiler.frontend.compound import spell_out
from compiler.frontend.expand import expand
from compiler.frontend.fold import fold, literal, run_alone
from compiler.frontend.graph import Graph, Names, attribute, invalid, operator
from compiler.frontend.load import as_float32, check_size, element_type, missing_shape
from compiler.frontend.quantised.reader import QuantisedReader
from compiler.frontend.writer import Known, Writer
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array
from grammars.tooling.onnx_tools import IR_VERSION, nested_nodes, reads, subgraphs

RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Identity")
_SHAPE_FROM_VALUES = ("NonZero", "NonMaxSuppression", "Unique", "Compress", "Loop", "Range")
_SIZED_BY_FLOATS = ("Resize", "Upsample", "Range")
_RANDOM = ("Random", "Bernoulli", "Multinomial")
_MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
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
        nodes: Sequence[NodeProto],
        inputs: Sequence[Port],
        constants: Mapping[str, Array],
        missing: Sequence[str],
        opsets: Sequence[onnx.OperatorSetIdProto],
        is_normal: bool,
    ) -> None:
        """The quantising and compound nodes of a model that `is_normal` are there to stay."""
        self.is_normal = is_normal
        self.inputs, self.missing, self.opsets = tuple(inputs), tuple(missing), list(opsets)
        used = (name for node in nested_nodes(nodes) for name in (*node.input, *node.output))
        self.known = known = Known(
            opset=max(entry.version for entry in opsets if not entry.domain),
            tensors=Names([*used, *constants, *(port.name for port in inputs)]),
            nodes=Names(node.name for node in nodes),
            placeholders=set(missing),
        )
        self.constants, self.placeholders = known.constants, known.placeholders
        self.shapes, self.dtypes = known.shapes, known.dtypes
        self.quantised = None if is_normal else QuantisedReader(known)
        self.pending, self.nodes = list(reversed(nodes)), list[NodeProto]()
        self.derivations: list[NodeProto] = []  # the nodes that were folded into placeholders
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
            if "ParseData type mismatch" in str(cause):  # it cannot read `Pad`'s int32 axes
                return
            raise invalid(node, str(cause)) from None
        for name, inferred in types.items():
            tensor = inferred.tensor_type
            fixed = tensor.HasField("shape") and all(
                d.HasField("dim_value") for d in tensor.shape.dim
            )
            if name and fixed and tensor.elem_type:
                self.shapes[name] = tuple(dim.dim_value for dim in tensor.shape.dim)
                self.dtypes[name] = element_type(tensor.elem_type, f"tensor {name!r}")
                check_size(name, self.shapes[name])

    def _probe(self, node: NodeProto) -> None:
        """Learn shapes by running the node on zeros, unless they could depend on the values."""
        varying = [name for name in reads(node) if name not in self.constants]
        if node.op_type in _SHAPE_FROM_VALUES or any(
            self.dtypes[name] not in (np.float32, np.int8, np.uint8) for name in varying
        ):
            return
        zeros = {name: np.zeros(self.shapes[name], self.dtypes[name]) for name in varying}
        for name, value in run_alone(node, self.constants | zeros, self.opsets).items():
            self.shapes[name], self.dtypes[name] = value.shape, value.dtype

    def _folded(self, node: NodeProto) -> dict[str, Array]:
        """The node's outputs if they are constant."""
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
                self._probe(node)
            if not all(name in self.shapes for name in results):
                return {}
            self.placeholders.update(results)
            self.derivations.append(node)
            return {name: placeholder(self.shapes[name], self.dtypes[name]) for name in results}
        if op == "ConstantOfShape":
            fill = attribute(node, "value")
            value = numpy_helper.to_array(fill).reshape(()) if fill else np.zeros((), np.float32)
            return {output: np.broadcast_to(value, self.shapes[output])}
        if op in RESHAPES and output in self.shapes:
            return {output: self.constants[node.input[0]].reshape(self.shapes[output])}
        return fold(node, self.constants, self.opsets)

    def _visit(self, node: NodeProto) -> None:
        if (value := literal(node)) is not None:
            self._set_constant(node.output[0], value)
            return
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
        self.known.producers |= dict.fromkeys(node.output, node)

    def _rewritten(self, node: NodeProto) -> list[NodeProto]:
        writer = Writer(node, self.known)
        if self.quantised:
            self.quantised.rewrite(writer)
        if not writer.nodes:
            expand(writer)
        if not (writer.nodes or self.is_normal):
            spell_out(writer)
        return writer.finish() if writer.nodes else []

    def graph(self, outputs: tuple[str, ...]) -> Graph:
        """Walks the nodes. What replaces a node is walked in its turn."""
        while self.pending:
            node = self.pending.pop()
            try:
                if parts := self._rewritten(node):
                    self.pending += reversed(parts)
                else:
                    self._visit(node)
            except _MALFORMED as cause:  # rewrites take a node's operands and attributes on trust
                why = f"its operands or attributes do not fit its type ({cause})"
                raise invalid(node, why) from None
        graph = Graph(
            nodes=tuple(self.nodes),
            inputs=self.inputs,
            outputs=outputs,
            constants=self.constants,
            shapes={n: shape for n, shape in self.shapes.items() if self.dtypes[n] == np.float32},
            opsets=tuple(self.opsets),
            missing=self.missing,
            placeholders=frozenset(self.placeholders),
            derivations=tuple(self.derivations),
        )
        return self.quantised.finish(graph) if self.quantised else graph
