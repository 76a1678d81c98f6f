"""Deals the feature maps out among the DRAM ports, a few rows at a time."""

from collections import defaultdict
from dataclasses import replace

from compiler.ir.layers import Network, Stripes
from compiler.ir.sizes import ceil_div
from compiler.ir.work import Work

_SHORTEST_STRIPE = 64  # pixels; shorter ones would only cut the transfers of flat steps up


def planar_tensors(network: Network) -> set[str]:
    """Those whose rows are runs of pixels for every layer that touches them."""
    planar: dict[str, bool] = defaultdict(lambda: True)
    for layer in network.layers:
        for operand in Work.of((layer,), network).operands:
            planar[layer.uses[operand.layer_role].tensor] &= operand.is_planar
    return {name for name, extent in network.tensors.items() if planar[name] and extent.pixels > 1}


def stripe(network: Network, ports: int) -> Network:
    """A tensor that some layer walks in another order lies whole behind one port, in turn."""
    if ports == 1:
        return network
    planar, stripes = planar_tensors(network), {}
    for number, (name, extent) in enumerate(network.tensors.items()):
        rows = max(min(extent.height // (2 * ports), ceil_div(_SHORTEST_STRIPE, extent.width)), 1)
        pixels = rows * extent.width if extent.height > 1 else ceil_div(extent.width, ports)
        stripes[name] = Stripes(pixels=pixels) if name in planar else Stripes(first=number % ports)
    return replace(network, stripes=stripes)
