"""Finding the range of every tensor on the mesh, by running the float model on samples."""

import logging
from collections.abc import Mapping, Sequence
from functools import reduce
from math import inf, prod
from typing import NamedTuple

import numpy as np

from compiler.frontend.graph import Graph
from compiler.ir.geometry import Extent
from compiler.ir.layers import Network, View
from grammars.bundle import walks
from grammars.bundle.arrays import as_inputs
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array, Arrays
from grammars.tooling.parallel import available_cpus, in_threads

MAX_SEEDED_SAMPLES = 16
_SEEDED_MACS = 8 * 10**9  # large networks get fewer samples; their tensors hold many values each
_WORDS_IN_FLIGHT = 1 << 26
_DEVIATIONS = 3  # of a seeded input, within the range that an int8 file gives it

log = logging.getLogger("cnnc")


class Ranges(NamedTuple):
    """Largest magnitudes."""

    tensors: Mapping[str, float]  # of the model
    channels: Mapping[str, Array]  # of the sums of each layer that has a scale for each channel


def seeded_input(graph: Graph, seed: int) -> dict[str, Array]:
    """Floats are normal for an even seed and uniform in [0, 1) for an odd one, as images are."""
    rng, inputs = np.random.default_rng(seed), {}
    for port in graph.inputs:
        if port.dtype == "float32":
            draw = rng.random if seed % 2 else rng.standard_normal
            size = graph.ranges.get(port.name, _DEVIATIONS) / _DEVIATIONS
            inputs[port.name] = np.asarray(draw(port.shape, np.float32) * np.float32(size))
        else:
            highest = 256 if "int8" in port.dtype else 2
            inputs[port.name] = rng.integers(highest, size=port.shape).astype(port.dtype)
    return inputs


def seeded_samples(graph: Graph, network: Network) -> list[dict[str, Array]]:
    work = sum(layer.macs + 100 * layer.operator.geometry.output.words for layer in network.layers)
    count = min(max(_SEEDED_MACS // work, 2), MAX_SEEDED_SAMPLES)
    return [seeded_input(graph, seed) for seed in range(count)]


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


def _largest(values: Array, axes: tuple[int, ...] | None = None) -> Array:
    largest = np.maximum(values.max(axes), -values.min(axes))
    return np.where(np.isnan(largest), inf, largest)


def _by_channel(value: Array, view: View, extent: Extent) -> Array:
    """`view` says where the model's tensor lies in a layer's output."""
    laid = np.empty(extent.words, np.float32)
    window = walks.window(laid, view.offset, view.axes)
    window[...] = value.reshape(window.shape)
    return _largest(laid.reshape(extent), (0, 2, 3))


def _widest(old: Ranges, new: Ranges) -> Ranges:
    return Ranges(
        {name: max(size, old.tensors[name]) for name, size in new.tensors.items()},
        {name: np.maximum(size, old.channels.get(name, 0)) for name, size in new.channels.items()},
    )


def _threads(network: Network, samples: int) -> int:
    """Each holds all the tensors of a sample."""
    words = sum(layer.operator.geometry.output.words for layer in network.layers)
    return max(min(available_cpus(), samples, _WORDS_IN_FLIGHT // max(words, 1)), 1)


def calibrate(
    graph: Graph, network: Network, samples: Sequence[Arrays], trusted: bool = True
) -> Ranges:
    """Unless the samples are `trusted`, the ranges that an int8 file states count as well."""
    sums = {layer: view for layer in network.layers if (view := layer.unclipped or layer.result)}
    uneven = {layer: view for layer, view in sums.items() if layer.name in network.uneven}
    names = [*network.from_host, *(layer.bound.tensor for layer in network.layers)]
    wanted = dict.fromkeys(filter(None, (*names, *(view.tensor for view in sums.values()))))

    def ranges_of(values: Arrays) -> Ranges:
        channels = {
            layer.name: _by_channel(values[view.tensor], view, layer.operator.geometry.output)
            for layer, view in uneven.items()
        }
        return Ranges({name: float(_largest(values[name])) for name in wanted}, channels)

    threads = _threads(network, len(samples))
    stated = Ranges({name: 0.0 if trusted else graph.ranges.get(name, 0.0) for name in wanted}, {})
    found = in_threads(
        lambda some: reduce(_widest, map(ranges_of, graph.run(some, wanted))),
        (samples[first::threads] for first in range(threads)),
    )
    ranges = reduce(_widest, found, stated)
    if overflowing := [name for name in names if ranges.tensors.get(name) == inf]:
        log.warning(
            "the float model gives NaN or infinity in %r; results will be wrong", overflowing[0]
        )
    return ranges
