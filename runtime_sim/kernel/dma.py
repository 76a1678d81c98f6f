"""The core's DMA controller: it checks transfers, queues them, and knows which were waited for."""

from grammars.languages.isa import DMA_QUEUE_DEPTH, SIGNAL_DEPTH
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.hazards import Region, bounds, is_inbound
from runtime_sim.kernel.races import check_access, check_races
from runtime_sim.kernel.state import Fault, Machine, Op, fail


@jit
def _describe(transfer: Record, code: Record, regs: Array) -> None:
    transfer.sram, transfer.far = regs[code.sram], regs[code.far]
    transfer.words, transfer.runs = regs[code.words], regs[code.runs]
    transfer.sram_stride = regs[code.sram_stride]
    transfer.far_stride = regs[code.far_stride]
    transfer.before, transfer.after = regs[code.before], regs[code.after]
    transfer.chain = regs[code.chain]
    transfer.pitch = regs[code.pitch] if is_inbound(transfer) else 1
    run_words = transfer.before + transfer.words + transfer.after
    transfer.total = run_words * transfer.runs
    transfer.width = (run_words - 1) * transfer.pitch + 1
    transfer.low = transfer.high = 0


@jit
def _check_far_end(machine: Machine, core: Record, transfer: Record) -> bool:
    control = machine.control
    region = Region(transfer.far, transfer.words, transfer.runs, transfer.far_stride)
    low, high = bounds(region)
    if transfer.peer >= 0:
        if low < 0 or high > control.sram_words:
            return fail(control, core, Fault.SRAM_RANGE, low if low < 0 else high - 1, 0)
        return check_races(machine, core, transfer.peer, region, not is_inbound(transfer))
    if low < 0 or high > control.dram_words:
        return fail(control, core, Fault.DRAM_RANGE, low if low < 0 else high - 1, 0)
    extent = machine.dram_extents[core.pc]
    extent.low, extent.high = min(extent.low, low), max(extent.high, high)
    return True


@jit
def _check_ends(machine: Machine, core: Record, transfer: Record) -> bool:
    region = Region(transfer.sram, transfer.width, transfer.runs, transfer.sram_stride)
    if not check_access(machine, core, region, is_inbound(transfer)):
        return False
    transfer.low, transfer.high = bounds(region)
    if transfer.peer < 0:
        machine.dram_extents[core.pc].words += transfer.total
    return transfer.words == 0 or _check_far_end(machine, core, transfer)


@jit
def _has_peer(machine: Machine, core: Record, peer: int) -> bool:
    if not machine.control.peer_access:
        return fail(machine.control, core, Fault.NO_PEERS, 0, 0)
    return 0 <= peer < len(machine.cores) or fail(machine.control, core, Fault.PEER_RANGE, peer, 0)


@jit
def issue(machine: Machine, core: Record, code: Record, regs: Array) -> bool:
    """Queue a transfer, a signal or the final report. Returns False while the queue is full."""
    control, port = machine.control, regs[code.port]
    if not 0 <= port < len(machine.dram_ports):
        fail(control, core, Fault.PORT_RANGE, port, len(machine.dram_ports))
        return True
    if core.issued - core.retired == DMA_QUEUE_DEPTH:
        if core.finished == core.retired:
            return False
        core.retired += 1
    transfer = machine.transfers[core.index, core.issued % DMA_QUEUE_DEPTH]
    transfer.op, transfer.pc, transfer.peer = code.op, core.pc, -1 - port
    transfer.node = control.master_node if code.op == Op.HALT else machine.dram_ports[port].node
    _describe(transfer, code, regs)
    if Op.DMA_GET <= code.op <= Op.SIGNAL:
        if not _has_peer(machine, core, regs[code.core]):
            return True
        transfer.peer = regs[code.core]
        transfer.node = machine.cores[transfer.peer].node
    if code.op == Op.SIGNAL:
        core.signals_sent += 1
        transfer.stamp = core.signals_sent
    elif code.op != Op.HALT:
        smallest = min(transfer.words, transfer.runs, transfer.before, transfer.after)
        if smallest < 0 or transfer.pitch < 1 or not 0 <= transfer.total <= control.sram_words:
            fail(control, core, Fault.OPERAND, 0, 0)
            return True
        if transfer.total == 0 or not _check_ends(machine, core, transfer):
            return True
    core.issued += 1
    return True


@jit
def wait(control: Record, core: Record, pending: int) -> bool:
    """Whether all transfers but the `pending` newest are finished."""
    if pending < 0:
        fail(control, core, Fault.OPERAND, 0, 0)
    elif core.finished < core.issued - pending:
        return False
    core.retired = max(core.retired, core.issued - pending)
    return True


@jit
def take_signal(machine: Machine, core: Record, peer: int) -> bool:
    """Use up the oldest signal from a peer, if one has come."""
    if not _has_peer(machine, core, peer):
        return True
    mailbox = machine.mailboxes[core.index, peer]
    if mailbox.taken == mailbox.received:
        return False
    mailbox.known = mailbox.stamps[mailbox.taken % SIGNAL_DEPTH]
    mailbox.taken += 1
    return True


@jit
def move_words(machine: Machine, core: Record, transfer: Record) -> None:
    """Copy a finished transfer. The hazard checks make all moments of its flight alike."""
    sram = machine.sram[core.index]
    far = machine.dram[-1 - transfer.peer] if transfer.peer < 0 else machine.sram[transfer.peer]
    before, words, pitch = transfer.before, transfer.words, transfer.pitch
    for run in range(transfer.runs):
        here = sram[transfer.sram + run * transfer.sram_stride :]
        there = far[transfer.far + run * transfer.far_stride :]
        if is_inbound(transfer):
            for word in range(before):
                here[word * pitch] = 0
            for word in range(words):
                here[(before + word) * pitch] = there[word]
            for word in range(before + words, before + words + transfer.after):
                here[word * pitch] = 0
        else:
            for word in range(words):
                there[word] = here[word]
