"""Any continuous function of one value, from an interpolated table.

It takes the largest group of nodes that computes such a function, so it does not matter how an
exporter spells GELU or HardSwish, or which scalar factors stand around them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from compiler.frontend.graph import Graph, operator
from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Geometry
from compiler.ir.nest import Compute
from compiler.ir.numerics import Given, Numerics
from compiler.ir.operator import IFMAP, OFMAP, ComputeCost, Role
from compiler.ir.sizes import Patch, Region, Size, Span
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.lowering.frames import memory_frame
from compiler.operators.blocks import Block, Elementwise, lane_runs, move_cycles, vector_cycles
from grammars.bundle.words import to_words
from grammars.errors import InputError
from grammars.languages.isa import TABLE_WORDS
from grammars.target.machine import Core
from grammars.tooling.arrays import Array, Arrays
from grammars.tooling.onnx_tools import evaluate

TABLE = "table"
WHOLE_TABLE = Region(columns=Span(0, TABLE_WORDS))

_CURVES = (
    *("Sigmoid", "HardSigmoid", "HardSwish", "Swish", "Mish", "Tanh", "Erf", "Gelu", "Elu", "Selu"),
    *("Celu", "Softplus", "Softsign", "Exp", "Log", "Sqrt", "Reciprocal", "Pow", "Abs", "Atan"),
    *("Sinh", "Cosh", "Asinh", "LeakyRelu", "PRelu", "com.microsoft.Gelu"),
)
_ARITHMETIC = ("Add", "Sum", "Sub", "Mul", "Div", "Neg", "Min", "Max")
_CLIPS = ("Relu", "Clip")
_OPS = (*_CURVES, *_ARITHMETIC, *_CLIPS, "Identity", "Cast")
_LARGEST_GROUP = 64
_RAMP = 64.0  # far enough out for an activation to show its slope


def _octaves(exponents: range) -> Array:
    return np.outer(2.0 ** np.array(exponents), np.arange(16, 32)).ravel()


def _mirrored(magnitudes: Array) -> Array:
    return np.concatenate([-magnitudes[::-1], [0], magnitudes])


# The input words that a table has entries for: 16 in each octave. Scales are powers of two, so
# the values of a function at `_SAMPLES` serve for a table at any scale.
KNOTS = _mirrored(np.concatenate([np.arange(1.0, 16.0), _octaves(range(11)), [2.0**15]]))
_SAMPLES = _mirrored(_octaves(range(-64, 48)))


def lookup_cost(patch: Patch, core: Core) -> tuple[Size, Size]:
    """The cycles and SRAM loads of `acc_table`, which fetches two words for each value."""
    fetching = lane_runs(patch, core) * move_cycles(patch.out.channels.length, core, 2)
    return fetching + vector_cycles(patch, core), 2 * patch.out.words


@dataclass(frozen=True)
class Function(Elementwise):
    name = "function"

    @property
    def short_name(self) -> str:
        return "act"

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        return {TABLE: WHOLE_TABLE}

    def numerics(self, given: Given) -> Numerics:
        return {"in_bits": given.bits[IFMAP], "table_bits": given.bits[OFMAP], "shift": 0}

    def words(self, constants: Arrays, numerics: Numerics) -> Mapping[Role, Array]:
        values = np.interp(np.ldexp(KNOTS, -numerics["in_bits"]), _SAMPLES, constants[TABLE])
        return {TABLE: to_words(values, numerics["table_bits"])[0]}

    def change(self, b: Builder, tile: Compute, block: Block) -> None:
        b.emit("acc_table", sram=tile.operands[TABLE].at(0), **block.size)

    def change_cost(self, patch: Patch, core: Core) -> ComputeCost:
        cycles, loads = lookup_cost(patch, core)
        return ComputeCost(cycles, 0, patch.out.words, loads)


def sampled(graph: Graph, names: Sequence[str], source: str) -> Constant:
    """The function that the named nodes compute of `source`, at every value that a table needs."""
    wanted = set(names)
    nodes = [node for node in graph.nodes if node.name in wanted]
    given = {name: graph.constants.get(name) for node in nodes for name in node.input}
    values = {name: value.reshape(()) for name, value in given.items() if value is not None}
    output = nodes[-1].output[0]
    table = evaluate(nodes, {**values, source: _SAMPLES.astype(np.float32)}, [output], graph.opsets)
    largest = float(np.finfo(np.float32).max)
    finite = np.nan_to_num(table[output].astype(np.float64), posinf=largest, neginf=-largest)
    return Constant(finite, ["function", [list(names), source]])


def _varying(node: NodeProto, graph: Graph) -> set[str]:
    return {name for name in node.input if name and name not in graph.constants}


def _is_scalar(node: NodeProto, graph: Graph, shape: tuple[int, ...]) -> bool:
    constants = (graph.constants[name] for name in node.input if name in graph.constants)
    alike = operator(node) in _OPS and graph.shapes.get(node.output[0]) == shape
    return alike and all(constant.size == 1 for constant in constants)


def _bends(node: NodeProto, graph: Graph) -> bool:
    """Whether it is more than a scale, a shift or a clip, all of which fold for free."""
    twice = sum(name in _varying(node, graph) for name in node.input) > 1
    divisor = operator(node) == "Div" and node.input[1] not in graph.constants
    return operator(node) in _CURVES or twice or divisor


def _group(first: NodeProto, source: str, draft: Draft) -> list[NodeProto]:
    """The most nodes, `first` among them, that compute just one function of `source`."""
    graph, shape = draft.graph, draft.shape(source)
    tensors = [source]
    found: list[NodeProto] = []
    for tensor in tensors:
        for node in graph.consumers[tensor] if len(found) < _LARGEST_GROUP else ():
            new = node.output[0] not in tensors and draft.is_ahead(node, first)
            if new and _is_scalar(node, graph, shape) and _varying(node, graph) <= set(tensors):
                found.append(node)
                tensors.append(node.output[0])
    for end in reversed(range(len(found))):
        needed, group = {found[end].output[0]}, []
        for node in reversed(found[: end + 1]):
            if node.output[0] in needed:
                group.append(node)
                needed.update(node.input)
        names, inner = {node.name for node in group}, [node.output[0] for node in group[1:]]
        readers = {reader.name for name in inner for reader in graph.consumers[name]}
        closed = readers <= names and not set(inner) & set(graph.outputs)
        if closed and first.name in names and operator(found[end]) not in _CLIPS:
            return group[::-1]
    return []


def _is_better_folded(node: NodeProto, source: str, draft: Draft) -> bool:
    """A scale or shift folds into a layer's weights, unless that layer clips its result first."""
    if _bends(node, draft.graph) or not draft.graph.has_one_use(source):
        return False
    maker = draft.sole_maker(source)
    return operator(node) in _CLIPS or not (maker and maker.unclipped)


def _take(node: NodeProto, draft: Draft) -> None:
    graph, sources = draft.graph, _varying(node, draft.graph)
    source = min(sources, default="")
    alone = len(sources) == 1 and not _is_better_folded(node, source, draft)
    group = _group(node, source, draft) if alone else []
    curved = (each for each in group if each.op_type not in ("Add", "Sum", "Sub"))
    if not any(_bends(each, graph) for each in curved):
        raise StaysOnHost("it is not a function of one tensor with scalar constants")
    draft.require_mesh(node, between_layers=False)
    names, output = [each.name for each in group], group[-1].output[0]
    try:
        table = sampled(graph, names, source)
    except InputError:
        raise StaysOnHost("ONNX Runtime cannot tabulate it") from None
    # At the very end, a function that saturates is better left in float: its small values count.
    ramp = np.interp([_RAMP, 2 * _RAMP], _SAMPLES, table.value)
    readers = {reader.name for reader in graph.consumers[output]}
    if not (np.isclose(2 * ramp[0], ramp[1]) and readers <= draft.places.plainly_output):
        draft.require_mesh(node)
    view = draft.view(source)
    frame = memory_frame(view, draft.stored(view))
    op, uses = Function(Geometry.pointwise(frame.extent)), {IFMAP: frame.use(view)}
    draft.add(node, op, uses, frame.result(output), constants={TABLE: table}, nodes=tuple(names))
    draft.done.update(names)


TAKES = dict.fromkeys(_OPS[:-2], _take)
