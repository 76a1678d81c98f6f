"""A step of format 1 is one layer, or one with weights followed by an add, a pool or both."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf

from onnx import NodeProto

from backends.layers_file import LayerRecord, LayersFile, Seeding
from backends.mapping_file import LayerMapping, MappingFile
from cnnc.verification.format1 import memory, nodes
from compiler.frontend.graph import Graph
from compiler.ir.geometry import Access, Geometry
from compiler.ir.layers import Bound, Shape, Use, View
from grammars.bundle import walks
from grammars.bundle.manifest import Manifest, MeshStep

_PREFIXES = {"binary": "add_", "maxpool": "pool_", "avgpool": "pool_"}
_CLIPS, _IDENTITIES = ("Relu", "Clip"), ("Identity", "Dropout", "Cast")


@dataclass
class _Layer:
    operator: str
    geometry: Geometry
    weights: nodes.Weights = field(default_factory=dict)
    low: float = -inf
    high: float = inf
    unclipped: str | None = None

    def fold(self, node: NodeProto, graph: Graph) -> None:
        if node.op_type in _CLIPS:
            low, high = nodes.bounds(node, graph)
            self.low, self.high = (min(max(each, low), high) for each in (self.low, self.high))
            self.unclipped = self.unclipped or node.input[0]
        elif node.op_type not in _IDENTITIES:
            self.weights = nodes.rescaled(self.weights, *nodes.scale_and_shift(node, graph))


def _layer(group: Sequence[NodeProto], graph: Graph, source: Shape, result: Shape) -> _Layer:
    """Of a node, perhaps with a `Pad` before it, and of those that were folded into it."""
    pad = group[0] if group[0].op_type == "Pad" else None
    node, *folded = group[bool(pad) :]
    op, each_alone = node.op_type, Geometry.pointwise(nodes.extent_of(result))
    varying = [name for name in node.input if name and name not in graph.constants]
    if op in ("Conv", "ConvTranspose"):
        layer = _Layer(*nodes.convolution(node, pad, graph, source, result))
    elif op in ("Gemm", "MatMul"):
        layer = _Layer(*nodes.dense(node, graph, source))
    elif op.endswith("Pool") or op.startswith("Reduce"):
        layer = _Layer(*nodes.pool(node, source, result))
    elif op in _CLIPS:
        layer, folded = _Layer("copy", each_alone), list(group)
    elif len(varying) < len(node.input):
        layer, folded = _Layer("depthwise", each_alone, nodes.unit_weights(result[1])), list(group)
    else:
        layer = _Layer("binary" if op != "Concat" and len(varying) > 1 else "copy", each_alone)
    for each in folded:
        layer.fold(each, graph)
    return layer


def _laid(name: str, shape: Shape) -> View:
    return View(name, 0, walks.dense(shape))


class _Reader:
    def __init__(self, manifest: Manifest, graph: Graph) -> None:
        self.manifest, self.graph = manifest, graph
        self.nodes = {node.name: node for node in graph.nodes}
        self.views = memory.views(manifest, graph)
        self.address = 0  # of the next weights

    def _groups(self, step: MeshStep, row: LayerMapping) -> list[list[NodeProto]]:
        """The nodes of each layer. One that was fused into another is named after its first."""
        groups: list[list[NodeProto]] = [[]]
        for name in step.nodes:
            if name in list(row.numerics)[1:]:
                groups.append([])
            groups[-1].append(self.nodes[name])
        return groups

    def _use(self, name: str, extent: tuple[int, ...]) -> Use:
        view = self.views[name]
        return Use(view.tensor, view.offset, Access(*walks.regrouped(view.axes, extent) or ()))

    def _constants(self, geometry: Geometry, pitch: int, transposed: bool) -> dict[str, Use]:
        planes, terms = geometry.output.planes, geometry.in_channels * geometry.taps
        access = Access.dense((1, planes, 1, terms))
        if transposed:
            by_input = Access.dense((1, terms, 1, planes))
            access = Access(channel=by_input.column, column=by_input.channel)
        filters = Use("", self.address, access)
        biases = Use("", filters.words, Access.dense((1, 1, 1, planes * pitch)))
        self.address = biases.words
        return {"filters": filters, "biases": biases}

    def _record(
        self, name: str, layer: _Layer, row: LayerMapping, maps: Sequence[str], result: str
    ) -> LayerRecord:
        """`maps` are its inputs and then its output, which equals the model's tensor `result`."""
        geometry, numerics, shape = layer.geometry, row.numerics[name], self.views[maps[-1]].shape
        planes = geometry.output.planes
        planes = geometry.groups * geometry.in_channels if layer.operator == "conv" else planes
        read = (geometry.batch, planes, geometry.rows.size, geometry.columns.size)
        uses = {"ifmap": self._use(maps[0], read), "ofmap": self._use(maps[-1], geometry.output)}
        options: dict[str, object] = {}
        transposed, checksum = bool(layer.weights) and row.layout == "transposed", None
        if layer.operator == "binary":
            uses["second"] = self._use(maps[1], read)
            options = {"operation": "add", "swapped": False}
        elif layer.weights:
            options = {"channel_scales": bool(numerics["channel_bits"])}
            uses |= self._constants(geometry, 1 + bool(numerics["channel_bits"]), transposed)
            if not self.manifest.missing_weights:
                checksum = memory.checksum(layer.weights, numerics, transposed)
        seeding = Seeding(
            constants={role: constant.recipe for role, constant in layer.weights.items()},
            bound=Bound(result),
            low=None if layer.low == -inf else layer.low,
            high=None if layer.high == inf else layer.high,
            unclipped=_laid(layer.unclipped, shape) if layer.unclipped else None,
        )
        return LayerRecord(
            name=name,
            prefix=_PREFIXES.get(layer.operator, ""),
            operator=layer.operator,
            geometry=geometry,
            options=options,
            uses=uses,
            transposed=transposed,
            sum_channels=row.psum_channels,
            result=_laid(result, shape),
            checksum=checksum,
            seeding=seeding,
        )

    def _inner_shape(self, step: MeshStep, row: LayerMapping) -> Shape:
        """That of a step's output, or of what its fused pool reads."""
        if pooled := re.search(r"(\d+)x(\d+)x(\d+)( \+add)? \+(max|avg)", row.shape):
            source, (planes, *size) = (
                self.views[step.inputs[0]].shape,
                map(int, pooled.groups()[:3]),
            )
            return (source[0], planes, *size[4 - len(source) :])
        return self.views[step.output].shape

    def records(self, step: MeshStep, row: LayerMapping) -> Iterator[LayerRecord]:
        source, groups = step.inputs[0], self._groups(step, row)
        for name, group in zip(row.numerics, groups, strict=True):
            output = step.output if group is groups[-1] else group[-1].output[0]
            self.views.setdefault(output, _laid(output, self._inner_shape(step, row)))
            layer = _layer(group, self.graph, self.views[source].shape, self.views[output].shape)
            result = source if group[0].op_type == "Concat" else output
            yield self._record(name, layer, row, (source, step.inputs[-1], output), result)
            source = output


def read_format_1(
    manifest: Manifest, mapping: MappingFile, graph: Graph
) -> tuple[Manifest, LayersFile]:
    """The layers, and the manifest with each tensor that lies in another marked as a view of it."""
    reader = _Reader(manifest, graph)
    exposed, steps = dict(reader.views), zip(manifest.mesh_steps, mapping.layers, strict=True)
    records = tuple(record for step, row in steps for record in reader.records(step, row))
    owners = {
        k: nodes.extent_of(view.shape) for k, view in reader.views.items() if view.tensor == k
    }
    tensors = manifest.tensors | {
        name: manifest.tensors[name].model_copy(
            update={"within": view.tensor, "offset": view.offset, "axes": view.axes}
        )
        for name, view in exposed.items()
        if view.tensor != name
    }
    layers = LayersFile(format_version=1, tensors=owners, exposed=exposed, layers=records)
    return manifest.model_copy(update={"tensors": tensors}), layers
