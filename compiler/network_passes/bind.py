"""The values of a step's parameters that all its cores share: addresses, strides and shifts."""

from collections.abc import Iterable, Mapping
from math import prod

from compiler.ir.layers import Layer, Network
from compiler.ir.nest import setting
from compiler.ir.plans import Task, feature_maps
from compiler.ir.work import Layout, Role
from compiler.nest_passes.address import base_of, stride_of
from compiler.network_passes.place_dram import DramMap
from compiler.network_passes.place_sram import SramMap
from compiler.network_passes.quantise import Numerics


def numeric_params(layers: Iterable[Layer], numerics: Mapping[str, Numerics]) -> dict[str, int]:
    return {
        setting(layer.geometry.kind, name).name: value
        for layer in layers
        for name, value in vars(numerics[layer.name]).items()
        if isinstance(value, int)
    }


def address_params(
    task: Task, network: Network, dram: DramMap, sram: SramMap, psum_words: int
) -> dict[str, int]:
    geometry = task.layers[0].geometry
    places = {
        Role.FILTERS: (dram.filters.get(task.name, 0), 0),
        Role.BIASES: (dram.biases.get(task.name, 0), 0),
        Role.PSUMS: (
            dram.psums.get(task.name, 0),
            geometry.output_words // geometry.batch * psum_words,
        ),
    }
    for role, name in feature_maps(task.layers).items():
        shape = network.shapes[name]
        stride = (
            network.image_stride(name)
            if shape[:1] == (geometry.batch,)
            else prod(shape) // geometry.batch
        )
        places[role] = (
            sram.tensors[name][0] if task.choice.homes.of(role) else dram.tensors[name],
            stride,
        )
    if task.choice.work.layout == Layout.TRANSPOSED:
        places[Role.IFMAP], places[Role.FILTERS] = places[Role.FILTERS], places[Role.IFMAP]
    params = {base_of(role).name: address for role, (address, _) in places.items()}
    return params | {stride_of(role).name: stride for role, (_, stride) in places.items()}
