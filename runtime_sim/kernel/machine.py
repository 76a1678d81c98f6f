"""The clock: it runs the network cycle by cycle, and every other block when something is due."""

from grammars.languages.packets import Kind
from grammars.tooling.jit import Record, inlined, jit, kernel
from runtime_sim.kernel import dmani, dram, master
from runtime_sim.kernel.core import run_core
from runtime_sim.kernel.noc import NONE, Noc, advance, recycle
from runtime_sim.kernel.state import NEVER, Endpoints, Fault, Machine, Status, fail, to_core, to_noc


@jit
def _wake(control: Record, ends: Endpoints, core: Record) -> None:
    """Let a waiting core look again at what it waits for."""
    if core.status == Status.WAITING:
        ends.wake_at[core.index] = control.next_wake = control.now


@inlined
def _run_due_cores(machine: Machine, noc: Noc, ends: Endpoints) -> None:
    control = machine.control
    control.next_wake = NEVER
    for index in range(len(machine.cores)):
        if ends.wake_at[index] <= control.now:
            core = machine.cores[index]
            ends.wake_at[index] = run_core(machine, core)
            if ends.wake_at[index] > control.now:
                dmani.serve(control, noc, core, machine.transfers[index], ends.asks[index])
        control.next_wake = min(control.next_wake, ends.wake_at[index])


@jit
def _deliver(machine: Machine, ends: Endpoints, core: Record, packet: Record) -> None:
    control = machine.control
    if packet.kind == Kind.CONFIG:
        core.status, core.active, core.pc = Status.WAITING, 1, core.entry
        core.cycle = core.resumed_at = to_core(control, control.now)
        _wake(control, ends, core)
    elif packet.kind == Kind.DATA:
        if dmani.finish_packet(machine, core):
            _wake(control, ends, core)
    elif packet.kind != Kind.CONFIG_PART:
        peer = ends.core_at[packet.source]
        dmani.receive_from_peer(machine, core, packet, peer, ends.asks[core.index])
        if packet.kind == Kind.SIGNAL:
            _wake(control, ends, core)


@inlined
def _handle_completions(machine: Machine, noc: Noc, ends: Endpoints) -> None:
    """Tell each endpoint what the last cycle sent and delivered, then let it go on."""
    control, sent = machine.control, noc.fabric.sent
    for position in range(sent):
        node = noc.sent[position]
        if node == control.dram_node:
            dram.release_bus(control, machine.events)
        elif node != control.master_node:
            core = machine.cores[ends.core_at[node]]
            if core.sends and dmani.finish_packet(machine, core):
                _wake(control, ends, core)
    for position in range(noc.fabric.arrived):
        packet = noc.packets[noc.arrived[position]]
        noc.sent[sent + position] = packet.destination
        if packet.destination == control.dram_node:
            dram.receive(control, packet, ends.reads, machine.events)
        elif packet.destination != control.master_node:
            _deliver(machine, ends, machine.cores[ends.core_at[packet.destination]], packet)
        recycle(noc, noc.arrived[position])
    for position in range(sent + noc.fabric.arrived):
        index = ends.core_at[noc.sent[position]]
        if index != NONE:
            core = machine.cores[index]
            dmani.serve(control, noc, core, machine.transfers[index], ends.asks[index])


@jit
def _blame_unfinished_core(machine: Machine, fault: int) -> None:
    for index in range(len(machine.cores)):
        core = machine.cores[index]
        if core.status == Status.WAITING or core.status == Status.RUNNING:
            fail(machine.control, core, fault, 0, 0)


@kernel("the simulator")
def run(machine: Machine, noc: Noc, ends: Endpoints) -> bool:
    """Go on with a step until it ends, faults or uses up its fuel. Returns whether it is over."""
    control = machine.control
    while control.fuel > 0 and not control.fault:
        if control.now >= control.next_wake:
            _run_due_cores(machine, noc, ends)
            continue
        master.send_config(control, noc, machine.cores, ends.send_order)
        if control.bus == NONE:
            dram.grant_bus(control, noc, ends.reads)
        if noc.fabric.in_flight:
            advance(noc, control.now)
            control.now += 1
            control.fuel -= 1 + noc.fabric.connected
            if noc.fabric.sent or noc.fabric.arrived:
                _handle_completions(machine, noc, ends)
        elif control.next_wake != NEVER:
            control.now = control.next_wake
        else:
            _blame_unfinished_core(machine, Fault.DEADLOCK)
            return True
    if control.now > to_noc(control, control.cycle_limit):
        _blame_unfinished_core(machine, Fault.RUNAWAY)
    return bool(control.fault)
