"""The core's sequencer: scalar arithmetic, loops, and handing instructions to the other units."""

from grammars.languages.isa import SCALAR_MAX
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel import dma, vector
from runtime_sim.kernel.calendar import NEVER
from runtime_sim.kernel.state import (
    Fault,
    Machine,
    Op,
    Span,
    Status,
    fail,
    to_core,
    to_noc,
    trace,
)

STATEMENTS_PER_CYCLE = 16  # with the cycle limit, this bounds loops that take no time


@jit
def _scalar(op: int, left: int, right: int) -> int:
    if op == Op.ADD:
        return left + right
    if op == Op.MUL:
        return left * right
    if op == Op.SUB:
        return left - right
    if op == Op.MIN or op == Op.MAX:
        return min(left, right) if op == Op.MIN else max(left, right)
    if op == Op.DIV or op == Op.MOD:
        return left // right if op == Op.DIV else left % right
    if left < right:
        return int(op == Op.LT or op == Op.LE or op == Op.NE)
    if left > right:
        return int(op == Op.GT or op == Op.GE or op == Op.NE)
    return int(op == Op.LE or op == Op.GE or op == Op.EQ)


@jit
def _sequence(control: Record, core: Record, code: Record, regs: Array) -> None:
    """A scalar or control instruction. They share a VLIW word with others, and take no cycle."""
    left, right = regs[code.left], regs[code.right]
    jumps = False
    if code.op < Op.ENTER:
        if right == 0 and (code.op == Op.DIV or code.op == Op.MOD):
            fail(control, core, Fault.ZERO_DIVISOR, 0, 0)
            return
        regs[code.result] = _scalar(code.op, left, right)
        if abs(regs[code.result]) > SCALAR_MAX:
            fail(control, core, Fault.OVERFLOW, regs[code.result], 0)
    elif code.op == Op.REPEAT:  # `result` counts up to `left` in steps of `right`
        regs[code.result] += right
        jumps = regs[code.result] < left
    elif code.op == Op.ENTER:
        if right < 1:
            fail(control, core, Fault.LOOP_STEP, right, 0)
        jumps = regs[code.result] >= left
    else:
        jumps = left == 0
    core.pc = code.jump if jumps else core.pc + 1


@jit
def _compute_ahead(machine: Machine, core: Record) -> None:
    """Run up to the next instruction that involves the DMANI. Nothing outside can interfere."""
    control, regs = machine.control, machine.registers[core.index]
    started, fuel = core.cycle, control.fuel
    while control.fuel > 0 and not control.fault:
        code = machine.code[core.pc]
        if code.op >= Op.DMA_LOAD:
            break
        control.fuel -= 1
        if code.op < Op.NEST:
            core.statements += code.op == Op.REPEAT
            _sequence(control, core, code, regs)
        elif code.op == Op.NEST:
            core.pc = code.jump if vector.run_nest(machine, core, regs) else core.pc + 3
        else:
            vector.execute(machine, core, code, regs)
            core.pc += 1
    core.computing += core.cycle - started
    passes_allowed = STATEMENTS_PER_CYCLE * control.cycle_limit
    if fuel > 0 and (core.cycle > control.cycle_limit or core.statements > passes_allowed):
        fail(control, core, Fault.RUNAWAY, 0, 0)


@jit
def _note_stretch(machine: Machine, core: Record, span: int) -> None:
    control = machine.control
    if len(machine.events):
        begin, end = to_noc(control, core.resumed_at), to_noc(control, core.cycle)
        trace(control, machine.events, span, core.index, begin, end)
    core.resumed_at = core.cycle


@jit
def _communicate(machine: Machine, core: Record) -> bool:
    """Try an instruction that involves the DMANI. Returns whether it went through."""
    code, regs = machine.code[core.pc], machine.registers[core.index]
    if code.op == Op.WAIT:
        return dma.wait(machine.control, core, regs[code.pending])
    if code.op == Op.WAIT_SIGNAL:
        return dma.take_signal(machine, core, regs[code.core])
    return dma.issue(machine, core, code, regs)


@jit
def run_core(machine: Machine, core: Record) -> int:
    """Run a core until it must wait. Returns the NoC cycle at which to call again, or NEVER."""
    control = machine.control
    if core.status == Status.WAITING:
        resumed = max(to_core(control, control.now), core.cycle)
        core.waiting += resumed - core.cycle
        core.cycle, core.status = resumed, Status.RUNNING
        _note_stretch(machine, core, Span.WAIT)
    while True:
        _compute_ahead(machine, core)
        if control.fault or machine.code[core.pc].op < Op.DMA_LOAD:
            return int(control.now)
        _note_stretch(machine, core, Span.COMPUTE)
        if to_noc(control, core.cycle) > control.now:
            return to_noc(control, core.cycle)
        if not _communicate(machine, core):
            core.status = Status.WAITING
            return NEVER
        if machine.code[core.pc].op == Op.HALT:
            core.status = Status.DONE
            return NEVER
        core.pc += 1
