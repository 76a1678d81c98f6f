"""Chooses a power-of-two scale for every plane of every tensor, and each layer's numerics.

The planes of a tensor share one scale, unless it joins parts whose ranges lie far apart. Those
keep their own scales as far as the layers that read them can cope, or until the host does.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

import numpy as np

from compiler.ir.geometry import Access, Extent
from compiler.ir.layers import Layer, Network, Use
from compiler.ir.numerics import MAX_FRACTION_BITS, Given, Numerics, fraction_bits
from compiler.ir.operator import IFMAP, OFMAP
from compiler.network_passes.calibrate import Ranges
from grammars.bundle import walks
from grammars.bundle.words import to_words
from grammars.languages.isa import WORD_MAX, WORD_MIN
from grammars.target.machine import Core
from grammars.tooling.arrays import Array

HEADROOM = 2  # a tensor may exceed its calibrated range by this much, at the least
_FAR_APART = 3  # bits


@dataclass(frozen=True)
class Scales:
    plane_bits: Mapping[str, Array]  # the fraction bits of each plane, by tensor
    numerics: Mapping[str, Numerics]  # by layer

    @property
    def fraction_bits(self) -> dict[str, int]:
        return {name: int(bits.min()) for name, bits in self.plane_bits.items()}


class _NeedsOneScale(Exception):
    def __init__(self, tensor: str) -> None:
        self.tensor = tensor


def planes_touched(use: Use, extent: Extent) -> Array:
    within = [[digit for digit in walk if digit.stride % extent.image_words] for walk in use.access]
    offsets = walks.offsets(tuple(digit for walk in within for digit in walk)) + use.offset
    return np.unique(offsets // extent.pixels % extent.planes)


def _plane_of_each_channel(use: Use, extent: Extent) -> Array | None:
    """None if some channel has words in several planes."""
    image, channel, *pixel = use.access
    planes, starts = np.divmod(use.offset + walks.offsets(channel), extent.pixels)
    within = tuple(digit for digit in image if digit.stride % extent.image_words)
    low, high = walks.reach((within, *pixel))
    apart = starts.min() + low >= 0 and starts.max() + high < extent.pixels
    return np.asarray(planes % extent.planes) if apart else None


class _Quantiser:
    def __init__(self, network: Network, ranges: Ranges, core: Core) -> None:
        self.network, self.ranges, self.core = network, ranges, core
        self.writers: dict[str, list[tuple[Use, int]]] = defaultdict(list)  # with their own bits
        for name in network.from_host:
            tensor, offset, axes = network.exposed[name]
            use = Use(tensor, offset, Access(column=tuple(d for walk in axes for d in walk)))
            bits = fraction_bits(HEADROOM * (ranges.tensors[name] or 1))
            self.writers[tensor].append((use, bits))
        for layer in network.layers:
            bits = fraction_bits(HEADROOM * (self._largest(layer) or 1))
            self.writers[layer.output].append((layer.uses[OFMAP], bits))
        self.caps: dict[str, int] = defaultdict(lambda: MAX_FRACTION_BITS)
        for layer in network.layers:
            self._leave_room(layer)
        self.uniform: set[str] = set()

    def _largest(self, layer: Layer) -> float:
        """A result that the samples left at zero gets its range from before its activation."""
        tensor, factor, least = layer.bound
        seen = self.ranges.tensors.get(tensor, 0.0)
        before = self.ranges.tensors[layer.unclipped.tensor] if layer.unclipped else 0.0
        return max(factor * (seen or before), least)

    def _sums(self, layer: Layer) -> Array:
        before = self.ranges.tensors[layer.unclipped.tensor] if layer.unclipped else 0.0
        return self.ranges.channels.get(layer.name, np.array([max(before, self._largest(layer))]))

    def _shared_bits(self, tensor: str) -> int:
        return min(self.caps[tensor], *(bits for _, bits in self.writers[tensor]))

    def _leave_room(self, layer: Layer) -> None:
        """Coarsen the inputs of a layer whose accumulators would overflow, finest first."""
        limit = layer.operator.most_input_bits(float(self._sums(layer).max()))
        if limit is None or not layer.inputs:
            return
        for name in layer.inputs:
            self.caps[name] = self._shared_bits(name)
        while sum(self.caps[name] for name in layer.inputs) > limit:
            self.caps[max(layer.inputs, key=self.caps.__getitem__)] -= 1

    def _first_bits(self, tensor: str) -> Array:
        extent, shared = self.network.tensors[tensor], self._shared_bits(tensor)
        bits, owners = np.full(extent.planes, shared), np.zeros(extent.planes)
        far = [
            (use, own)
            for use, own in self.writers[tensor]
            if min(own, self.caps[tensor]) > shared + _FAR_APART
        ]
        if not far or tensor in self.uniform:
            return bits
        for use, _ in self.writers[tensor]:
            owners[planes_touched(use, extent)] += 1
        for use, own in far:
            planes = planes_touched(use, extent)
            bits[planes] = own if (owners[planes] == 1).all() else shared
        return bits

    def _seen_by(self, use: Use, bits: Mapping[str, Array]) -> Array:
        """The fraction bits of an operand: one number, or one for each of its channels."""
        planes, extent = bits[use.tensor], self.network.tensors[use.tensor]
        if planes.min() == planes.max():
            return planes[:1]
        if np.ptp(touched := planes[planes_touched(use, extent)]) == 0:
            return np.asarray(touched[:1])
        if (each := _plane_of_each_channel(use, extent)) is None:
            raise _NeedsOneScale(use.tensor)
        return np.asarray(planes[each])

    def _pass_on(self, layer: Layer, channel_bits: Array, bits: Mapping[str, Array]) -> None:
        """Give each channel of a layer's output the scale of that channel of its input."""
        planes = _plane_of_each_channel(layer.uses[OFMAP], self.network.tensors[layer.output])
        unscaled_bounds = layer.low in (-inf, 0) and layer.high == inf
        sole = len(self.writers[layer.output]) == 1 and layer.output not in self.uniform
        fits = planes is not None and len(set(planes.tolist())) == len(planes)
        if not (layer.operator.traits.keeps_scales and unscaled_bounds and sole and fits):
            raise _NeedsOneScale(layer.uses[IFMAP].tensor)
        bits[layer.output][planes] = channel_bits

    def _numerics(self, layer: Layer, bits: Mapping[str, Array]) -> Numerics:
        seen = {role: self._seen_by(use, bits) for role, use in layer.uses.items() if use.tensor}
        extra = np.zeros(0, np.int64)
        for role, each in seen.items():
            if len(each) > 1 and role != IFMAP:
                raise _NeedsOneScale(layer.uses[role].tensor)
        if len(seen.get(IFMAP, ())) > 1 and layer.operator.traits.absorbs_scales:
            extra = seen[IFMAP] - seen[IFMAP].min()
        elif len(seen.get(IFMAP, ())) > 1:
            self._pass_on(layer, seen[IFMAP], bits)
            seen[OFMAP] = seen[IFMAP]
        least = {role: int(each.min()) for role, each in seen.items()}
        own = layer.operator.numerics(
            Given(least, extra, layer.values, self._sums(layer), self.core)
        )
        low, high = to_words(np.array([layer.low, layer.high]), least[OFMAP])[0].tolist()
        return {**own, "low": max(low, own.get("low", WORD_MIN)), "high": high}

    def scales(self) -> Scales:
        while True:
            bits = {name: self._first_bits(name) for name in self.network.tensors}
            try:
                return Scales(
                    bits, {each.name: self._numerics(each, bits) for each in self.network.layers}
                )
            except _NeedsOneScale as refusal:
                self.uniform.add(refusal.tensor)


def quantise(network: Network, ranges: Ranges, core: Core) -> Scales:
    return _Quantiser(network, ranges, core).scales()


def unscaled(network: Network) -> Scales:
    """For a model without weight data, whose programs can be timed but not run."""

    def harmless(layer: Layer) -> Numerics:
        ones = dict.fromkeys((*layer.operator.settings, "psum_shift"), 1)
        return ones | {"low": WORD_MIN, "high": WORD_MAX}

    bits = {name: np.zeros(extent.planes, np.int64) for name, extent in network.tensors.items()}
    return Scales(bits, {layer.name: harmless(layer) for layer in network.layers})
