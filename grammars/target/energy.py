"""The energy macro-model of Bytyn et al.: a price for each counted event."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from grammars.target.machine import WORD_BITS, Target


class Activity(NamedTuple):
    """Event counts of one step. A field may be an array, to price many candidates at once."""

    cycles: Any
    active_cores: Any
    macs: Any
    vector_ops: Any
    sram_loads: Any  # words, as are the next three
    sram_stores: Any
    dram_loads: Any
    dram_stores: Any
    packet_hops: Any  # packets times the routers that each one crosses
    flit_hops: Any


@dataclass(frozen=True)
class Energy:
    """Picojoules, by where they are spent."""

    idle: float
    mac: float
    sram: float
    dram: float
    noc: float

    @property
    def total(self) -> float:
        return self.idle + self.mac + self.sram + self.dram + self.noc


def energy_of(activity: Activity, target: Target) -> Energy:
    cost, flit_bits = target.energy, target.noc.flit_bits
    router_cycles = activity.cycles * target.clock_ratio * target.mesh.width * target.mesh.height
    packet_pj = cost.route_pj + cost.arbitrate_pj + cost.crossbar_setup_pj * flit_bits
    flit_pj = (cost.crossbar_switch_pj + cost.buffer_pj) * flit_bits
    sram_pj = cost.sram_load_pj * activity.sram_loads + cost.sram_store_pj * activity.sram_stores
    dram_pj = cost.dram_load_pj * activity.dram_loads + cost.dram_store_pj * activity.dram_stores
    traffic_pj = packet_pj * activity.packet_hops + flit_pj * activity.flit_hops
    return Energy(
        idle=cost.idle_pj * activity.cycles * activity.active_cores,
        mac=cost.mac_pj * activity.macs + cost.vector_op_pj * activity.vector_ops,
        sram=WORD_BITS * sram_pj,
        dram=WORD_BITS * dram_pj,
        noc=traffic_pj + cost.leak_pj * router_cycles,
    )
