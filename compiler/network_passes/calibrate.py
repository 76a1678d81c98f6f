"""Finding the range of every tensor on the mesh, by running the float model on samples."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from math import inf, prod

import numpy as np

from compiler.frontend.graph import Graph, attribute, operator
from compiler.ir.layers import Network
from grammars.bundle.arrays import as_inputs
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array, Arrays

MAX_SEEDED_SAMPLES = 16
_SEEDED_MACS = 8 * 10**9  # large networks get fewer samples; their tensors hold many values each

log = logging.getLogger("cnnc")


def seeded_input(ports: Sequence[Port], seed: int) -> dict[str, Array]:
    """Floats are normal for an even seed and uniform in [0, 1) for an odd one, as images are."""
    rng, inputs = np.random.default_rng(seed), {}
    for port in ports:
        if port.dtype == "float32":
            draw = rng.random if seed % 2 else rng.standard_normal
            inputs[port.name] = np.asarray(draw(port.shape, np.float32))
        else:
            inputs[port.name] = rng.integers(
                256 if "int8" in port.dtype else 2, size=port.shape
            ).astype(port.dtype)
    return inputs


def seeded_samples(graph: Graph, network: Network) -> list[dict[str, Array]]:
    work = sum(layer.geometry.macs + 100 * layer.geometry.output_words for layer in network.layers)
    count = min(max(_SEEDED_MACS // work, 2), MAX_SEEDED_SAMPLES)
    return [seeded_input(graph.inputs, seed) for seed in range(count)]


def split_samples(arrays: Arrays, ports: Sequence[Port]) -> list[dict[str, Array]]:
    """Samples stacked along axis 0, as inputs of the model. A last short batch wraps around."""
    batches = {}
    for port, array in zip(ports, as_inputs(arrays, ports).values(), strict=True):
        item = port.shape[1:]
        stacked = array.shape[1:] == port.shape or (array.shape[1:] == item and array.ndim > 0)
        if not array.size or not (stacked or array.shape == port.shape):
            expected = "(N" + "".join(f", {size}" for size in item) + ")"
            raise InputError(
                f"the samples of {port.name!r} have the shape {array.shape}, not {expected}"
            )
        if port.dtype == "float32" and not array.any():
            log.warning(
                "the samples of %r are all zero, which says nothing of its range", port.name
            )
        batches[port.name] = np.resize(array, (-(-array.size // prod(port.shape)), *port.shape))
    count = max(map(len, batches.values()))
    return [
        {name: batch[at % len(batch), ...] for name, batch in batches.items()}
        for at in range(count)
    ]


def calibrate(graph: Graph, network: Network, samples: Sequence[Arrays]) -> dict[str, Array]:
    """The largest magnitude in each tensor; for each channel, where that has a scale of its own."""
    wanted = [*network.shapes, *(layer.unclipped for layer in network.layers if layer.unclipped)]
    probes = {name: network.copies.get(name, name) for name in wanted}
    by_channel = {
        layer.unclipped or layer.output: (layer.geometry.batch, layer.geometry.output_planes, -1)
        for layer in network.layers
        if layer.geometry.channel_scales
    }
    ranges = dict.fromkeys(probes.values(), np.zeros(1))
    for values in graph.run(samples, ranges):
        for name, value in values.items():
            planes = value.reshape(by_channel.get(name, (1, 1, -1)))
            largest = np.maximum(planes.max(axis=(0, 2)), -planes.min(axis=(0, 2)))
            ranges[name] = np.maximum(ranges[name], np.where(np.isnan(largest), inf, largest))
    if overflowing := [name for name, largest in ranges.items() if largest.max() == inf]:
        log.warning(
            "the float model gives NaN or infinity in %r; results will be wrong", overflowing[0]
        )
    return {name: ranges[probe] for name, probe in probes.items()}


def _seeded_weights(graph: Graph, name: str, rng: np.random.Generator) -> Array:
    """Values that keep the activations of a deep network near 1."""
    shape = graph.constants[name].shape
    reader = next(iter(graph.consumers[name]), None)
    if graph.constants[name].dtype != np.float32:
        return graph.constants[name]
    op = operator(reader) if reader else ""
    slot = list(reader.input).index(name) if reader and name in reader.input else 0
    values = np.asarray(rng.random(shape, np.float32))
    if (op, slot) in (("BatchNormalization", 1), ("BatchNormalization", 4)) or op in ("Mul", "Div"):
        return np.asarray(values / 2 + 0.75)
    if op == "Clip" or op.endswith("Linear") or values.size == 1:
        return np.full(shape, {"Clip": 6.0 * (slot == 2)}.get(op, 0.05), np.float32)
    by_column = op == "MatMul" or (reader and op == "Gemm" and not attribute(reader, "transB"))
    fan_in = shape[0] if by_column and shape else prod(shape[1:])
    values -= 0.5
    values *= (20 / fan_in) ** 0.5 if len(shape) > 1 and slot == 1 and op != "Add" else 0.2
    return values


def with_seeded_weights(graph: Graph) -> Graph:
    """The graph with made-up values for the weights that have no data."""
    rng = np.random.default_rng(0)
    seeded = {name: _seeded_weights(graph, name, rng) for name in sorted(graph.placeholders)}
    return replace(
        graph, constants={**graph.constants, **seeded}, placeholders=frozenset(), missing=()
    )
