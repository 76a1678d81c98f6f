"""The clock: it goes from one cycle in which something is due to the next."""

from grammars.languages.packets import Kind
from grammars.tooling.jit import Record, jit, kernel
from runtime_sim.kernel import dmani, dram, master
from runtime_sim.kernel.calendar import NEVER, NONE
from runtime_sim.kernel.core import run_core
from runtime_sim.kernel.fabric import PORTS, SINK, SOURCE, Noc
from runtime_sim.kernel.noc import advance, collect, is_held
from runtime_sim.kernel.state import Endpoints, Fault, Machine, Status, fail, to_core, to_noc


@jit
def _wake(control: Record, ends: Endpoints, core: Record) -> None:
    """Let a waiting core look again at what it waits for."""
    if core.status == Status.WAITING:
        ends.wake_at[core.index] = control.next_wake = control.now


@jit
def _run_due_cores(machine: Machine, noc: Noc, ends: Endpoints) -> None:
    control, next_wake = machine.control, NEVER
    for index in range(len(machine.cores)):
        if ends.wake_at[index] <= control.now:
            core = machine.cores[index]
            ends.wake_at[index] = run_core(machine, core)
            if ends.wake_at[index] > control.now:
                dmani.serve(control, noc, core, machine.transfers[index], ends.asks[index])
        next_wake = min(next_wake, ends.wake_at[index])
    control.next_wake = next_wake


@jit
def _deliver(machine: Machine, ends: Endpoints, core: Record, packet: Record) -> None:
    control = machine.control
    if packet.kind == Kind.CONFIG:
        core.status, core.active, core.pc = Status.WAITING, 1, core.entry
        core.cycle = core.resumed_at = to_core(control, control.now)
        _wake(control, ends, core)
    elif packet.kind == Kind.DATA:
        dmani.note_answer(core, machine.transfers[core.index], packet)
    elif packet.kind != Kind.CONFIG_PART:
        peer = ends.core_at[packet.source]
        dmani.receive_from_peer(machine, core, packet, peer, ends.asks[core.index])
        if packet.kind == Kind.SIGNAL:
            _wake(control, ends, core)


@jit
def _tell(machine: Machine, noc: Noc, ends: Endpoints, node: int, side: int) -> None:
    """Tell an endpoint that its packet has left, or that one has arrived."""
    control, core, port = machine.control, ends.core_at[node], ends.dram_port_at[node]
    if side == SINK and not is_held(noc, node):
        packet = collect(noc, node)
        if core != NONE:
            _deliver(machine, ends, machine.cores[core], packet)
        elif port != NONE:
            dram.receive(
                control, machine.dram_ports[port], packet, ends.reads[port], machine.events
            )
    elif side == SOURCE and core != NONE:
        dmani.note_sent(machine.cores[core], machine.transfers[core])


@jit
def _go_on(machine: Machine, noc: Noc, ends: Endpoints, node: int) -> None:
    """Let an endpoint that has heard all of this cycle's news start its next packet."""
    control, index, port = machine.control, ends.core_at[node], ends.dram_port_at[node]
    if index != NONE:
        core = machine.cores[index]
        if dmani.finish_transfers(machine, core):
            _wake(control, ends, core)
        dmani.serve(control, noc, core, machine.transfers[index], ends.asks[index])
    elif port != NONE:
        dram.grant_bus(control, noc, machine.dram_ports[port], ends.reads[port], machine.events)
    else:
        master.send_config(control, noc, machine.cores, ends.send_order)


@jit
def _blame_unfinished_core(machine: Machine, fault: int) -> None:
    for index in range(len(machine.cores)):
        core = machine.cores[index]
        if core.status == Status.WAITING or core.status == Status.RUNNING:
            fail(machine.control, core, fault, 0, 0)


@kernel("the simulator")
def run(machine: Machine, noc: Noc, ends: Endpoints) -> bool:
    """Go on with a step until it ends, faults or uses up its fuel. Returns whether it is over."""
    control, fabric = machine.control, noc.fabric
    while control.fuel > 0 and not control.fault:
        if control.now >= control.next_wake:
            _run_due_cores(machine, noc, ends)
            continue
        fabric.work = 0
        advance(noc, control.next_wake)
        control.now = noc.wheel.now
        control.fuel -= 1 + 4 * fabric.work
        if not fabric.notices and control.next_wake == NEVER:
            _blame_unfinished_core(machine, Fault.DEADLOCK)
            return True
        for position in range(fabric.notices):
            _tell(machine, noc, ends, noc.notices[position] // PORTS, noc.notices[position] % PORTS)
        for position in range(fabric.notices):
            _go_on(machine, noc, ends, noc.notices[position] // PORTS)
    if control.now > to_noc(control, control.cycle_limit):
        _blame_unfinished_core(machine, Fault.RUNAWAY)
    return bool(control.fault)
