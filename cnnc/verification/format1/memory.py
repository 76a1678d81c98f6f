"""Where format 1 put things: the tensors that share memory, and the weights in `dram.bin`."""

import zlib

import numpy as np

from cnnc.verification.format1.nodes import Weights
from compiler.frontend.graph import Graph
from compiler.ir.layers import View
from compiler.ir.numerics import Numerics
from grammars.bundle import walks
from grammars.bundle.manifest import Manifest, Tensor
from grammars.bundle.words import to_words


def _starts_within(part: Tensor, whole: Tensor) -> bool:
    if part.address is None or whole.address is None:
        return False
    return (
        0
        <= part.address - whole.address
        < (whole.images - 1) * whole.image_stride + whole.image_words
    )


def _parents(manifest: Manifest, graph: Graph) -> dict[str, str]:
    """A reshaped tensor lies in its source, and the parts of a `Concat`, or their copies, in it."""
    parents, tensors, free = {}, manifest.tensors, set(manifest.free_nodes)
    for node in (node for node in graph.nodes if node.name in free):
        whole = node.output[0]
        if node.op_type != "Concat":
            parents[whole] = node.input[0]
            continue
        copies = [step.output for step in manifest.mesh_steps if step.nodes == (node.name,)]
        for part in (*node.input, *copies):
            if part not in parents and _starts_within(tensors[part], tensors[whole]):
                parents[part] = whole
    return parents


def views(manifest: Manifest, graph: Graph) -> dict[str, View]:
    """Every tensor of the manifest, as words of the one that owns its memory."""
    parents, found = _parents(manifest, graph), {}
    for name, tensor in manifest.tensors.items():
        owner = name
        for _ in parents:
            owner = parents.get(owner, owner)
        axes = walks.dense(tensor.shape)
        if owner != name and axes:
            axes = (walks.merged([(tensor.images, tensor.image_stride)]), *axes[1:])
        offset = (tensor.address or 0) - (manifest.tensors[owner].address or 0)
        found[name] = View(owner, offset, axes)
    return found


def checksum(weights: Weights, numerics: Numerics, transposed: bool) -> int:
    """Of the words that a layer's filters and biases became."""
    extra = np.array(numerics["channel_bits"] or (0,))
    scale = np.ldexp(weights["scale"].value * 2.0**extra, numerics["weight_bits"])
    filters = weights["filters"].value.astype(np.float32, copy=False)
    words = filters.reshape(len(filters), -1) * scale.astype(np.float32)[:, None]
    words = np.rint(words, out=words).clip(-32768, 32767, out=words).astype("<i2")
    columns = [to_words(weights["bias"].value * 2.0**extra, numerics["bias_bits"])[0]]
    if numerics["channel_bits"]:
        columns.append((numerics["channel_shift"] + extra).clip(-31, 62))
    first = zlib.crc32((words.T if transposed else words).tobytes())
    return zlib.crc32(np.column_stack(columns).astype("<i2").tobytes(), first)
