"""Rewriting each node that makes, moves or reads an integer activation."""

from dataclasses import replace

import numpy as np
from onnx import NodeProto, TensorProto, helper

from compiler.frontend.graph import Graph, attribute, input_of, operator
from compiler.frontend.quantised.operators import RULES
from compiler.frontend.quantised.twins import Grid, Twin, Twins
from compiler.frontend.writer import Known, Writer, rename_inputs

_QUANTISE = ("QuantizeLinear", "com.microsoft.QuantizeLinear")
_DEQUANTISE = ("DequantizeLinear", "com.microsoft.DequantizeLinear")
# Each element of their result is one of their first input's.
_SELECTING = (
    *("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Split", "Slice"),
    *("Gather", "GatherElements", "GatherND", "Expand", "Tile", "DepthToSpace", "SpaceToDepth"),
    *("MaxPool", "GlobalMaxPool", "ReduceMax", "ReduceMin"),
)
# Operators that commute with dequantising, and which of their inputs hold the integers.
_DATA_INPUTS = {
    **dict.fromkeys((*_SELECTING, "Resize", "Upsample", "Relu"), slice(1)),
    **dict.fromkeys(("Concat", "Max", "Min", "Clip"), slice(None)),
    "Pad": slice(0, 3, 2),
    "Where": slice(1, 3),
}


def _grid_of(node: NodeProto) -> Grid:
    return Grid(node.input[1], input_of(node, 2), attribute(node, "axis", 1))


class QuantisedReader:
    def __init__(self, known: Known) -> None:
        self._known, self._twins = known, Twins(known)
        self._aliases: dict[str, str] = {}  # the file's names for twins
        self._implied: dict[str, float] = {}  # the ranges of tensors that are about to be clipped
        self._made: set[str] = set()  # tensors that the file does not have
        self._rounds = False

    def rewrite(self, writer: Writer) -> None:
        """Writes nothing if the node stays."""
        node, op = writer.original, operator(writer.original)
        if node.output[0] in self._twins.of:
            return
        if op in RULES:
            RULES[op](writer, self._twins)
            self._rounds |= op not in ("ConvInteger", "MatMulInteger")
        elif not node.input or (node.input[0] in self._known.constants and op not in _DATA_INPUTS):
            return
        elif op in _QUANTISE and not attribute(node, "block_size"):
            self._quantise(writer)
        elif op in _DEQUANTISE and not attribute(node, "block_size"):
            self._dequantise(writer, _grid_of(node))
        elif op == "DynamicQuantizeLinear" and len(node.output) == 3:
            self._twins.of[node.output[0]] = Twin(
                node.input[0], Grid(node.output[1], node.output[2])
            )
            self._rounds = True
        elif op == "Cast" and attribute(node, "to") == TensorProto.FLOAT:
            self._cast(writer)
        elif op in _DATA_INPUTS:
            self._move(writer)
        self._made |= {name for new in writer.nodes for name in new.output} - {*node.output}

    def _quantise(self, writer: Writer) -> None:
        node, grid, known = writer.original, _grid_of(writer.original), self._known
        if not all(name in known.constants for name in node.input[1:] if name):
            return
        code = attribute(node, "output_dtype") or TensorProto.UINT8
        dtype = known.dtypes[grid.zero] if grid.zero else helper.tensor_dtype_to_np_dtype(code)
        value = self._twins.clipped(writer, node.input[0], grid, dtype)
        if bounds := self._twins.range_of(grid, dtype):
            largest = max(*map(abs, bounds), self._implied.get(node.input[0], 0))
            self._implied[node.input[0]] = largest
        writer.add(node.op_type, value, *node.input[1:])
        writer.nodes[-1].domain = node.domain
        writer.nodes[-1].attribute.extend(node.attribute)
        self._twins.of[node.output[0]], self._rounds = Twin(value, grid), True

    def _dequantise(self, writer: Writer, grid: Grid) -> None:
        source, output = writer.original.input[0], writer.original.output[0]
        if source not in self._known.shapes and not self._twins.is_uniform(grid):
            return
        value = self._twins.real(writer, source, grid)
        dtype = self._known.dtypes.get(source, np.dtype("int32"))
        is_tight = dtype.itemsize == 1 and source not in self._twins.of
        if not writer.nodes:
            self._aliases[output] = value
        elif is_tight and (bounds := self._twins.range_of(grid, dtype)):
            self._twins.bounds[output] = bounds
        writer.give(value)
        writer.nodes[-1].name = writer.original.name

    def _cast(self, writer: Writer) -> None:
        if writer.original.input[0] in self._twins.of:
            self._dequantise(writer, Grid())

    def _move(self, writer: Writer) -> None:
        node, twins = writer.original, self._twins
        data = _DATA_INPUTS[node.op_type]
        twin = next((twins.of[name] for name in node.input[data] if name in twins.of), None)
        if twin is None:
            if node.op_type in _SELECTING and node.input[0] in twins.bounds:
                twins.bounds |= dict.fromkeys(_values_of(node), twins.bounds[node.input[0]])
            return
        dtype = self._known.dtypes.get(node.input[data][0])
        if dtype is None or not twins.is_uniform(twin.grid):
            return
        op, inputs = node.op_type, list(node.input)
        if op == "Relu":  # this and padding use the integer 0, which need not stand for zero
            op, inputs, data = "Clip", [*inputs, writer.constant(0)], slice(2)
        elif op == "Pad" and not input_of(node, 2):
            inputs[2:3] = [writer.constant(0)]
        inputs[data] = [name and twins.real(writer, name, twin.grid) for name in inputs[data]]
        writer.like(op, *inputs)
        values = [writer.tensors.fresh(f"{name}/float") for name in _values_of(node)]
        writer.nodes[-1].output[:] = [*values, *node.output[len(values) :]]
        for index, value in enumerate(values):
            if bounds := twins.range_of(twin.grid, dtype) if twin.grid.scale else None:
                twins.bounds[value] = bounds
            twins.quantise(writer, value, twin.grid, dtype, index)

    def finish(self, graph: Graph) -> Graph:
        """The graph with its ranges, and with each twin under the name that the file has for it."""
        names: dict[str, str] = {}
        for alias in sorted(self._aliases, key=lambda name: name not in graph.outputs):
            twin = self._original(alias)
            if twin in self._made and twin not in graph.constants:
                names.setdefault(twin, alias)
            if alias not in graph.outputs or names.get(twin) == alias:
                names[alias] = names.get(twin, twin)
        nodes = [node for node in graph.nodes if not self._is_merged(node, names)]
        for node in nodes if names else ():
            rename_inputs(node, names)
            node.output[:] = [names.get(name, name) for name in node.output]
        ranges = {
            port.name: self._implied[port.name]
            for port in graph.inputs
            if port.name in self._implied
        }
        for name, bounds in self._twins.bounds.items():
            ranges[names.get(name, name)] = float(np.abs(bounds).max())
        return replace(graph, nodes=tuple(nodes), quantised=self._rounds, ranges=ranges)

    def _original(self, name: str) -> str:
        while name in self._aliases:
            name = self._aliases[name]
        return name

    def _is_merged(self, node: NodeProto, names: dict[str, str]) -> bool:
        return node.output[0] in self._aliases and node.output[0] in names


def _values_of(node: NodeProto) -> list[str]:
    """The outputs that hold values, and not indices."""
    return list(node.output if node.op_type == "Split" else node.output[:1])
