"""The host: it runs the nodes that stay off the mesh, in ONNX Runtime."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import onnx
from google.protobuf.message import DecodeError

from grammars.bundle.folder import MODEL, member
from grammars.bundle.manifest import HostStep
from grammars.errors import BundleError
from grammars.tooling.arrays import Array
from grammars.tooling.onnx_tools import evaluate, reads


@dataclass(frozen=True)
class HostModel:
    nodes: Sequence[onnx.NodeProto]
    constants: Mapping[str, Array]
    opsets: Sequence[onnx.OperatorSetIdProto]

    def _nodes_of(self, step: HostStep) -> list[onnx.NodeProto]:
        """With the nameless nodes that make constants for them."""
        names = {node.name for node in step.nodes}
        nodes = [node for node in self.nodes if node.name in names]
        if len(nodes) != len(names):
            raise BundleError(f"{MODEL} lacks a node of the host step at {step.nodes[0].name!r}")
        return self._makers(name for node in nodes for name in reads(node)) + nodes

    def _makers(self, tensors: Iterable[str]) -> list[onnx.NodeProto]:
        wanted, makers = set(tensors), []
        for node in reversed(self.nodes):
            if not node.name and wanted.intersection(node.output):
                wanted.update(reads(node))
                makers.append(node)
        return makers[::-1]

    def inputs_of(self, step: HostStep) -> set[str]:
        nodes = self._nodes_of(step)
        return {name for node in nodes for name in reads(node)} - {
            name for node in nodes for name in node.output
        }

    def run(self, step: HostStep, values: Mapping[str, Any]) -> dict[str, Any]:
        return evaluate(
            self._nodes_of(step), {**self.constants, **values}, step.outputs, self.opsets
        )

    def constant(self, name: str) -> Array:
        return evaluate(self._makers([name]), self.constants, [name], self.opsets)[name]  # type: ignore[no-any-return]


def read_model(folder: Path) -> onnx.ModelProto:
    path = member(folder, MODEL)
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except (DecodeError, OSError):
        raise BundleError(f"{path} is damaged", "compile the model again") from None
    if not model.opset_import or any(tensor.external_data for tensor in model.graph.initializer):
        raise BundleError(f"{path} is truncated, or refers to data outside the bundle")
    return model


def load_host_model(folder: Path) -> HostModel:
    model = read_model(folder)
    constants = {
        tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in model.graph.initializer
    }
    return HostModel(list(model.graph.node), constants, list(model.opset_import))
