"""A core's accesses to its own SRAM: in range, and clear of transfers it has not waited for."""

from typing import NamedTuple

from grammars.languages.isa import DMA_QUEUE_DEPTH
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.state import Fault, Machine, Op, fail


class Region(NamedTuple):
    """`runs` stretches of `words` addresses, `stride` apart."""

    first: int
    words: int
    runs: int
    stride: int


@jit
def bounds(region: Region) -> tuple[int, int]:
    """The lowest address of a region, and one past the highest."""
    reach = (region.runs - 1) * region.stride
    return region.first + min(reach, 0), region.first + max(reach, 0) + region.words


@jit
def is_inbound(transfer: Record) -> bool:
    return bool(transfer.op == Op.DMA_LOAD or transfer.op == Op.DMA_GET)


@jit
def _first_shared(region: Region, transfer: Record) -> int:
    """An address that a region shares with a transfer's runs, or -1."""
    stride = max(abs(transfer.sram_stride), 1)
    for run in range(region.runs):
        begin = region.first + run * region.stride
        nearest = max((begin - transfer.low - transfer.width) // stride + 1, 0)
        start = transfer.low + nearest * stride
        if start + transfer.width <= transfer.high and start < begin + region.words:
            return int(max(start, begin))
    return -1


@jit
def is_clear(machine: Machine, core: Record, region: Region) -> bool:
    """Whether a region, gaps and all, can be read with no closer look."""
    low, high = bounds(region)
    if low < 0 or high > machine.control.sram_words:
        return False
    for number in range(core.retired, core.issued):
        transfer = machine.transfers[core.index, number % DMA_QUEUE_DEPTH]
        if transfer.low < high and low < transfer.high and is_inbound(transfer):
            return False
    return bool(high <= core.remote_low or core.remote_high <= low)


@jit
def check_transfers(machine: Machine, core: Record, region: Region, writing: bool) -> bool:
    control = machine.control
    low, high = bounds(region)
    if low < 0 or high > control.sram_words:
        return fail(control, core, Fault.SRAM_RANGE, low if low < 0 else high - 1, 0)
    for number in range(core.retired, core.issued):
        transfer = machine.transfers[core.index, number % DMA_QUEUE_DEPTH]
        if transfer.low < high and low < transfer.high and (writing or is_inbound(transfer)):
            address = _first_shared(region, transfer)
            if address >= 0:
                fault = Fault.IN_FLIGHT if writing else Fault.UNWAITED
                return fail(control, core, fault, address, transfer.pc)
    return True
