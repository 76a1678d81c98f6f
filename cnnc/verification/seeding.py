"""A model without weight data is verified with made-up weights, and scales that suit them.

The programs stay as they are. Only `dram.bin` and the shifts and bounds in `master.cfg` change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf, prod
from typing import Any

import numpy as np
import onnx
from pydantic import TypeAdapter

from backends.dram_image import layer_image
from backends.layers_file import LayerRecord, inner_bits
from backends.manifest import with_scales
from cnnc.verification.subject import Subject
from compiler.frontend.graph import Graph, attribute
from compiler.ir.constants import Constant, follow
from compiler.ir.layers import Host, Layer, Network
from compiler.ir.numerics import Numerics
from compiler.lowering.draft import constant_of
from compiler.network_passes.calibrate import calibrate, seeded_samples
from compiler.network_passes.quantise import quantise
from compiler.operators import by_name
from compiler.operators.function import sampled
from grammars.languages.master import Config
from grammars.tooling.arrays import Array, Arrays
from grammars.tooling.parallel import in_threads

_PART, _IN_CACHE = 1 << 22, 1 << 17
_Reader = tuple[onnx.NodeProto, int]  # and which of its inputs a tensor is
_REARRANGING = (
    "Identity",
    "Cast",
    "Reshape",
    "Transpose",
    "Squeeze",
    "Unsqueeze",
    "Split",
    "Slice",
)


def _readers(model: onnx.ModelProto) -> dict[str, _Reader]:
    """The first node to use each tensor, looking through those that only rearrange a constant."""
    readers: dict[str, _Reader] = {}
    for node in reversed(model.graph.node):
        for slot, name in reversed(list(enumerate(node.input))):
            through = not (node.name or slot) and node.op_type in _REARRANGING
            readers[name] = readers.get(node.output[0], (node, 0)) if through else (node, slot)
    return readers


def _uniform(shape: tuple[int, ...], rng: np.random.Generator, width: float) -> Array:
    """Around 0. A large tensor is drawn in parts, side by side."""

    def draw(part: Array, source: np.random.Generator) -> None:
        for piece in np.array_split(part, part.size // _IN_CACHE + 1):
            source.random(dtype=np.float32, out=piece)
            piece -= 0.5
            piece *= width

    values = np.empty(shape, np.float32)
    parts = np.array_split(values.reshape(-1), values.size // _PART + 1)
    if len(parts) == 1:
        draw(parts[0], rng)
    else:
        in_threads(lambda job: draw(*job), zip(parts, rng.spawn(len(parts)), strict=True))
    return values


def _drawn(like: Array, reader: _Reader, rng: np.random.Generator) -> Array:
    """Values that keep the activations of a deep network near 1."""
    shape, (node, slot), op = like.shape, reader, reader[0].op_type
    if like.dtype != np.float32:
        is_filter = like.dtype.kind in "iu" and like.ndim > 1  # whose zero point will be 1
        return rng.integers(3, size=shape).astype(like.dtype) if is_filter else like
    is_gain = op.endswith("Normalization") and slot in (1, 4)
    if is_gain or op in ("Mul", "Div", "Sqrt"):
        return np.asarray(_uniform(shape, rng, 0.5) + 1)
    by_column = op == "MatMul" or (op == "Gemm" and not attribute(node, "transB"))
    fan_in = shape[0] if by_column and shape else prod(shape[1:])
    is_filter = len(shape) > 1 and slot == 1 and op != "Add"
    values = _uniform(shape, rng, (20 / max(fan_in, 1)) ** 0.5 if is_filter else 0.2)
    if op == "Clip" or op.endswith("Linear") or values.size == 1:
        values[...] = 6.0 * (slot == 2) if op == "Clip" else 0.05
    return values


def seeded_weights(model: onnx.ModelProto, absent: Arrays) -> dict[str, Array]:
    rng, readers, nobody = np.random.default_rng(0), _readers(model), (onnx.NodeProto(), 0)
    return {name: _drawn(absent[name], readers.get(name, nobody), rng) for name in sorted(absent)}


def _layer(record: LayerRecord, graph: Graph) -> Layer:
    def from_model(step: str, *arguments: Any) -> Constant:
        return constant_of(graph, *arguments) if step == "tensor" else sampled(graph, *arguments)

    if (seeding := record.seeding) is None:
        raise LookupError(f"how to make the weights of {record.name!r}")
    fields = {"geometry": record.geometry, **record.options}
    operator = TypeAdapter(by_name()[record.operator]).validate_python(fields)
    return Layer(
        name=record.name,
        nodes=(),
        operator=operator,
        uses={role: u if u.tensor else u._replace(offset=0) for role, u in record.uses.items()},
        bound=seeding.bound,
        constants={name: follow(each, from_model) for name, each in seeding.constants.items()},
        result=record.result,
        macs=operator.macs,
        low=-inf if seeding.low is None else seeding.low,
        high=inf if seeding.high is None else seeding.high,
        unclipped=seeding.unclipped,
    )


def _network(subject: Subject) -> Network:
    """As much of the compiled network as calibration and quantisation look at."""
    manifest, file = subject.manifest, subject.layers
    hosts = (Host(step.nodes, step.inputs, step.outputs) for step in manifest.host_steps)
    return Network(
        steps=(*hosts, *(_layer(record, subject.graph) for record in file.layers)),
        inputs=tuple(port.name for port in manifest.inputs),
        outputs=manifest.outputs,
        tensors=file.tensors,
        exposed=file.exposed,
        uneven=frozenset(each.name for each in file.layers if each.options.get("channel_scales")),
    )


def _image(subject: Subject, layers: Sequence[Layer], numerics: Mapping[str, Numerics]) -> Array:
    records = subject.layers.layers
    ends = (use.words for record in records for use in record.uses.values() if not use.tensor)
    if (size := max(ends, default=0)) > subject.manifest.dram_words:
        raise ValueError("the weights lie outside the DRAM")
    image = np.zeros(size, np.int16)
    for record, layer in zip(records, layers, strict=True):
        addresses = (use.offset for use in record.uses.values() if not use.tensor)
        constants = layer_image(layer, numerics[layer.name], record.transposed)
        for address, words in zip(addresses, constants, strict=True):
            image[address : address + len(words)] = words
    return image


def _configs(subject: Subject, numerics: Mapping[str, Numerics]) -> tuple[Config, ...]:
    """Each setting moves by as much as the seeded weights ask, so an edit to it still shows."""
    moves = {
        step.number: {
            record.prefix + name: numerics[record.name].get(name, old) - old
            for record in subject.chain(step)
            for name, old in subject.numerics[record.name].items()
            if isinstance(old, int)
        }
        for step in subject.manifest.mesh_steps
    }
    return tuple(
        replace(each, params={k: v + moves[each.step].get(k, 0) for k, v in each.params.items()})
        for each in subject.contents.configs
    )


def with_seeded_scales(subject: Subject) -> Subject:
    graph, manifest, network = subject.graph, subject.manifest, _network(subject)
    samples = [subject.inputs, *seeded_samples(graph, network)[1:]]
    scales = quantise(network, calibrate(graph, network, samples), manifest.target.core)
    tensors = with_scales(manifest.tensors, network.tensors, scales.plane_bits)
    contents = replace(
        subject.contents,
        configs=_configs(subject, scales.numerics),
        manifest=manifest.model_copy(update={"tensors": tensors}),
    )
    inner = inner_bits(scales.plane_bits, tensors)
    return replace(
        subject,
        contents=contents,
        layers=subject.layers.model_copy(update={"inner_bits": inner}),
        numerics=scales.numerics,
        image=_image(subject, network.layers, scales.numerics),
    )
