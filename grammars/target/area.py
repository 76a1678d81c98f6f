"""The silicon that a target needs, in mm² at 28 nm."""

from dataclasses import dataclass

from grammars.target.machine import Target

_ROUTER_INPUTS = 5


@dataclass(frozen=True)
class Area:
    sram: float
    mac: float  # the MAC arrays, with the rest of each core's logic
    routers: float
    dram: float  # the interfaces, not the memory

    @property
    def total(self) -> float:
        return self.sram + self.mac + self.routers + self.dram


def area_of(target: Target) -> Area:
    cost, mesh, noc, dram = target.area, target.mesh, target.noc, target.dram
    lane_mm2 = _ROUTER_INPUTS * noc.buffer_flits * cost.buffer_bit_mm2 + cost.crossbar_bit_mm2
    return Area(
        sram=mesh.cores * cost.of_sram(target.core),
        mac=mesh.cores * cost.of_logic(target.core),
        routers=mesh.width * mesh.height * noc.flit_bits * lane_mm2,
        dram=dram.ports * (cost.dram_port_mm2 + dram.bits_per_cycle * cost.dram_bit_mm2),
    )
