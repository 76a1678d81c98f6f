"""Putting a fault of the kernel into words."""

from grammars.bundle.manifest import MeshStep
from grammars.errors import SimulationError
from grammars.languages.isa import INSTRUCTIONS, SIGNAL_DEPTH
from grammars.target.machine import Target
from runtime_sim.assembler import Assembly
from runtime_sim.kernel.state import Fault, Machine, Op, Status, field_of

_CAUSES = {
    Fault.OVERFLOW: "the value {value} does not fit in 32 bits",
    Fault.ZERO_DIVISOR: "division by {value}",
    Fault.LOOP_STEP: "a loop's step must be positive, not {value}",
    Fault.OPERAND: "an operand is out of range: {instruction}",
    Fault.LINE: "tap {value} reads outside the {other} prefetched words: {instruction}",
    Fault.SRAM_RANGE: "SRAM address {value} is out of range; there are {sram_words} words",
    Fault.DRAM_RANGE: "DRAM address {value} is out of range; there are {dram_words} words",
    Fault.UNWAITED: "hazard: it reads SRAM address {value} before waiting for {transfer}",
    Fault.IN_FLIGHT: "hazard: it overwrites SRAM address {value} while {transfer} is in flight",
    Fault.NO_PEERS: "this target's cores cannot reach each other: noc.peer_access is false",
    Fault.PEER_RANGE: "there is no core {value}",
    Fault.PORT_RANGE: "there is no DRAM port {value}: dram.ports is {other}",
    Fault.RACE: "hazard: it races with {peer} for SRAM address {value}; no signal orders them",
    Fault.SIGNALS: f"more than {SIGNAL_DEPTH} of its signals are waiting at core {{value}}",
    Fault.DEADLOCK: "deadlock: {stuck} core(s) wait for signals that will never come",
    Fault.RUNAWAY: "it is still running at the step's limit of {cycle_limit} cycles",
}
_HINTS = {Fault.RUNAWAY: "if the program is meant to take this long, raise --max-cycles"}


def _instruction(machine: Machine, core: int, pc: int) -> str:
    """An instruction with the values that its operands had."""
    code = machine.code[pc]
    name = Op(code["op"]).name.lower()
    values = {
        key: machine.registers[core, code[field_of(key)]] for key in INSTRUCTIONS.get(name, ())
    }
    return f"{name} " + ", ".join(f"{key}={value}" for key, value in values.items())


def explain(
    machine: Machine, assembly: Assembly, step: MeshStep, target: Target
) -> SimulationError:
    control, positions = machine.control, target.core_positions
    fault = Fault(control["fault"])
    core = control["fault_core"]
    pc = control["fault_pc"]
    other = int(control["fault_other"])
    involves_transfer = fault in (Fault.UNWAITED, Fault.IN_FLIGHT)
    cause = _CAUSES[fault].format(
        value=control["fault_value"],
        other=other,
        instruction=_instruction(machine, core, pc),
        transfer=f"the transfer of line {machine.code['line'][other]}" if involves_transfer else "",
        peer=f"core {other}" if other < len(positions) else "several cores",
        stuck=sum(machine.cores["status"] == Status.WAITING),
        **{name: control[name] for name in ("sram_words", "dram_words", "cycle_limit")},
    )
    who = f"core {core} at {positions[core]}, layer {step.name!r}"
    return SimulationError(f"{assembly.where(pc)}: {who}: {cause}", _HINTS.get(fault, ""))
