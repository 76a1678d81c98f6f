"""The values of a run's parameters that all its cores share: addresses and shifts."""

from collections.abc import Iterable, Mapping

from compiler.ir.layers import Network
from compiler.ir.numerics import Numerics
from compiler.ir.plans import Spread
from compiler.ir.work import PSUMS, entry_stride, prefix
from compiler.nest_passes.address import base_of
from compiler.network_passes.place_dram import DramMap
from compiler.network_passes.place_sram import SramMap
from compiler.network_passes.unfold import Run


def numeric_params(layers: Iterable[str], numerics: Mapping[str, Numerics]) -> dict[str, int]:
    return {
        prefix(stage) + name: value
        for stage, layer in enumerate(layers)
        for name, value in numerics[layer].items()
        if isinstance(value, int)
    }


def address_params(run: Run, network: Network, dram: DramMap, sram: SramMap) -> dict[str, int]:
    task, params = run.task, {base_of(PSUMS).name: dram.psums.get(run.task.name, 0)}
    for operand in run.choice.work.operands:
        layer, home = task.layers[operand.stage], run.choice.home(operand.role)
        use = layer.uses[operand.layer_role]
        if home:
            address = sram.tensors[use.tensor][0]
            if isinstance(home, Spread):
                address += home.words(planes=use.offset // operand.pixels)
        else:
            start = (
                dram.tensors[use.tensor]
                if use.tensor
                else dram.constants[layer.name, operand.layer_role]
            )
            address = start + use.offset - operand.offset
            address += run.entries.start * (entry_stride(use, network.batch) or 0)
        params[base_of(operand.role).name] = address
    return params
