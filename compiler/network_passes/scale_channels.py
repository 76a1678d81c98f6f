"""Gives a scale for each channel to the layers whose weights call for that."""

from collections.abc import Collection
from dataclasses import replace

from compiler.ir.layers import Host, Layer, Network, Use


def uneven_layers(network: Network) -> set[str]:
    return {
        layer.name
        for layer in network.layers
        if layer.operator.with_channel_scales(layer.values) != layer.operator
    }


def scale_channels(network: Network, names: Collection[str]) -> Network:
    def mark(step: Layer | Host) -> Layer | Host:
        if isinstance(step, Host) or step.name not in names:
            return step
        before, after = step.operator, step.operator.with_channel_scales()
        old, new = before.dense_operands(), after.dense_operands()
        resized = {role: Use("", 0, access) for role, access in new.items() if access != old[role]}
        return replace(step, operator=after, uses={**step.uses, **resized})

    return replace(network, steps=tuple(map(mark, network.steps)), uneven=frozenset(names))
