"""What is verified: a bundle, the record of its layers, and an input."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import onnx

from backends.layers_file import LayerRecord, LayersFile
from backends.mapping_file import MappingFile
from compiler.frontend.graph import RANGES_KEY, Graph
from compiler.ir.numerics import Numerics
from grammars.bundle.folder import MAPPING, MODEL, Contents
from grammars.bundle.manifest import Manifest, MeshStep
from grammars.errors import BundleError
from grammars.tooling.arrays import Array, Arrays
from grammars.tooling.onnx_tools import evaluate, reads


@dataclass(frozen=True)
class Subject:
    contents: Contents
    mapping: MappingFile
    layers: LayersFile
    graph: Graph  # `model.onnx`
    numerics: Mapping[str, Numerics]  # by layer
    image: Array  # `dram.bin`
    inputs: Arrays
    seeded: Arrays  # made-up values for the weights that the user's file lacks

    @property
    def manifest(self) -> Manifest:
        return self.contents.manifest

    @cached_property
    def _chains(self) -> dict[str, list[LayerRecord]]:
        records = {record.name: record for record in self.layers.layers}
        return {row.name: [records[name] for name in row.numerics] for row in self.mapping.layers}

    def chain(self, step: MeshStep) -> Sequence[LayerRecord]:
        """The layers that are fused in a step, in order."""
        return self._chains[step.name]

    def plane_bits(self, tensor: str) -> Array | None:
        """The fraction bits of a tensor in memory: one number, or one for each plane."""
        if stored := self.manifest.tensors.get(tensor):
            return np.array([stored.fraction_bits + extra for extra in stored.extra_bits or (0,)])
        inner = self.layers.inner_bits.get(tensor)
        return np.array(inner) if inner else None


@contextmanager
def consistent(folder: Path) -> Iterator[None]:
    """Each file has been validated alone. What goes wrong in here is that they disagree."""
    try:
        yield
    except (LookupError, ValueError, TypeError, ArithmeticError) as cause:
        message = f"{MODEL}, {MAPPING} and the layers of the bundle {folder} do not fit each other"
        raise BundleError(f"{message} ({cause!r:.200})", "compile the model again") from None


def absent_weights(model: onnx.ModelProto, manifest: Manifest) -> dict[str, Array]:
    """Stand-ins, which take no memory, for those inputs of `model.onnx` that are not the user's."""
    given, absent = {port.name for port in manifest.inputs}, {}
    for value in model.graph.input:
        if value.name not in given:
            tensor = value.type.tensor_type
            one = np.ones((), onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type))
            absent[value.name] = np.broadcast_to(one, [dim.dim_value for dim in tensor.shape.dim])
    return absent


def stored_graph(model: onnx.ModelProto, manifest: Manifest, weights: Arrays) -> Graph:
    """`model.onnx` as it stands, untouched by today's frontend. Nameless nodes make constants."""
    nodes = tuple(node for node in model.graph.node if node.name)
    makers = [node for node in model.graph.node if not node.name]
    constants = {each.name: onnx.numpy_helper.to_array(each) for each in model.graph.initializer}
    constants |= weights
    used = {*manifest.outputs, *(name for node in nodes for name in reads(node))}
    made = [name for node in makers for name in node.output if name in used]
    constants |= evaluate(makers, constants, made, model.opset_import)
    ranges = next((each.value for each in model.metadata_props if each.key == RANGES_KEY), None)
    return Graph(
        nodes=nodes,
        inputs=manifest.inputs,
        outputs=manifest.outputs,
        constants=constants,
        shapes={},
        opsets=tuple(model.opset_import),
        missing=(),
        placeholders=frozenset(),
        quantised=ranges is not None,
        ranges={name: float(size) for name, size in dict(json.loads(ranges or "{}")).items()},
    )
