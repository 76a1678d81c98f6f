"""Everything that the machine holds during a step, and the small things all blocks do to it."""

from enum import IntEnum
from typing import NamedTuple

from grammars.languages.expr import OPERATORS
from grammars.languages.isa import INSTRUCTIONS, SIGNAL_DEPTH
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, record

NEVER = 1 << 62


class Op(IntEnum):
    """Opcodes. The scalar ones come first, in the order of `OPERATORS`."""

    ADD, SUB, MUL, DIV, MOD, MIN, MAX, LT, LE, GT, GE, EQ, NE = range(len(OPERATORS))
    ENTER, REPEAT, UNLESS = range(13, 16)
    NEST, FILL, COPY, PREFETCH, MAC, ACC_SET, ACC_SHIFT, ACC_STORE, ACC_LOAD = range(16, 25)
    # These count as vector operations: first those on a block, then those on row 0.
    ACC_ADD, ACC_SUB, ACC_MAX, ACC_MIN, ACC_MUL, ACC_MAC, ACC_QUOTIENT = range(25, 32)
    ACC_SLOPE, ACC_TABLE = range(32, 34)
    ACC_DIVIDE, ACC_ROOT, LINE_MAX, LINE_SUM, LINE_SQUARE = range(34, 39)
    # From here on an instruction involves the DMANI, and so happens in step with the network.
    DMA_LOAD, DMA_STORE, DMA_GET, DMA_PUT, SIGNAL, WAIT, WAIT_SIGNAL, HALT = range(39, 47)


class Fault(IntEnum):
    NONE, OVERFLOW, ZERO_DIVISOR, LOOP_STEP, OPERAND, LINE, SRAM_RANGE, DRAM_RANGE = range(8)
    UNWAITED, IN_FLIGHT, NO_PEERS, PEER_RANGE, RACE, SIGNALS, DEADLOCK, RUNAWAY = range(8, 16)


class Status(IntEnum):
    OFF, RUNNING, WAITING, DONE = range(4)


class Span(IntEnum):
    """What a stretch of the trace shows."""

    COMPUTE, WAIT, DMA_IN, DMA_OUT, DRAM_READ, DRAM_WRITE = range(6)


def field_of(operand: str) -> str:
    """The field of CODE for an operand. A transfer's other end is `far`, whatever it is."""
    for end in ("dram", "remote", "source"):
        operand = operand.replace(end, "far")
    return operand


# Every field but op, line and jump is the number of the register that holds the operand.
CODE = record(
    **dict.fromkeys(("op", "line", "jump", "result", "left", "right"), "i4"),
    **dict.fromkeys(("outer", "inner", "line_step", "outer_step", "inner_step", "tap_step"), "i4"),
    **{field_of(operand): "i4" for operands in INSTRUCTIONS.values() for operand in operands},
)
TRANSFER = record(
    **dict.fromkeys(("op", "pc", "node", "peer", "sram", "far", "words", "runs"), "i8"),
    **dict.fromkeys(("sram_stride", "far_stride", "before", "after", "pitch", "chain"), "i8"),
    width="i8",  # of a run in SRAM, from its first word to its last
    low="i8",  # the SRAM words that it touches lie in [low, high)
    high="i8",
    total="i8",
    stamp="i8",
)
CORE = record(
    index="i8",
    node="i8",
    status="i8",
    entry="i8",
    config_words="i8",
    pc="i8",
    cycle="i8",  # of the core clock; it runs ahead of the network while the core only computes
    statements="i8",
    line_words="i8",
    line_stride="i8",
    issued="i8",  # transfers: handed to the DMANI, finished by it, and waited for
    finished="i8",
    retired="i8",
    chained="i8",  # how many transfers the DMANI is moving as one
    left="i8",  # and the words of theirs that have yet to move
    packet_words="i8",
    expects_data="i8",
    sends="i8",  # the packet being injected belongs to the current transfer
    begun_at="i8",
    asks_first="i8",  # the ring of peers' read requests
    asks="i8",
    signals_sent="i8",
    remote_low="i8",  # peers wrote only within [remote_low, remote_high)
    remote_high="i8",
    resumed_at="i8",
    active="i8",  # monitors, as are the rest
    computing="i8",
    waiting="i8",
    macs="i8",
    vector_ops="i8",
    sram_loads="i8",
    sram_stores="i8",
    saturations="i8",
)
ASK = record(node="i8", words="i8")
MAILBOX = record(received="i8", taken="i8", known="i8", stamps=("i8", (SIGNAL_DEPTH,)))
HISTORY = record(writer="i8", reader="i8", other_reader="i8")
EXTENT = record(low="i8", high="i8", words="i8")
EVENT = record(span="i8", core="i8", begin="i8", end="i8")
CONTROL = record(
    **dict.fromkeys(("p_ox", "p_of", "sram_words", "sram_rate", "vector_cycles"), "i8"),
    **dict.fromkeys(("core_mhz", "noc_mhz", "flit_words", "packet_words", "peer_access"), "i8"),
    **dict.fromkeys(("master_node", "dram_node", "dram_words", "cycle_limit"), "i8"),
    arithmetic="i8",  # move and compute real words, not only count them
    now="i8",  # NoC cycles
    next_wake="i8",
    fuel="i8",  # work left before the kernel returns to Python
    configured="i8",  # the master
    config_sent="i8",
    bus="i8",  # the DRAM interface: NONE, or the Span in progress
    bus_since="i8",
    reads_first="i8",
    reads="i8",
    dram_loads="i8",
    dram_stores="i8",
    dram_busy="i8",
    events="i8",
    fault="i8",
    fault_core="i8",
    fault_pc="i8",
    fault_value="i8",
    fault_other="i8",
)


class Machine(NamedTuple):
    control: Record
    cores: Array
    code: Array
    registers: Array  # [core, register]
    transfers: Array  # [core, slot]
    sram: Array  # [core, address]; empty without arithmetic, as are the next three
    dram: Array
    accumulators: Array  # [core, row, lane]
    lines: Array  # [core, word]
    mailboxes: Array  # [core, sender]; empty without peer access, as are the next two
    history: Array  # [core, address]
    local_reads: Array  # [core, block of addresses]
    dram_extents: Array  # [pc]
    events: Array  # empty unless tracing


class Endpoints(NamedTuple):
    """What only the network's side of the machine needs."""

    wake_at: Array  # [core], NoC cycles
    core_at: Array  # [node], or NONE
    send_order: Array  # the cores that the master configures
    asks: Array  # [core, slot]
    reads: Array  # [slot], the DRAM interface's buffered requests


@jit
def ceil_div(value: int, divisor: int) -> int:
    return (value + divisor - 1) // divisor


@jit
def to_noc(control: Record, core_cycle: int) -> int:
    return ceil_div(core_cycle * control.noc_mhz, control.core_mhz)


@jit
def to_core(control: Record, noc_cycle: int) -> int:
    return ceil_div(noc_cycle * control.core_mhz, control.noc_mhz)


@jit
def fail(control: Record, core: Record, fault: int, value: int, other: int) -> bool:
    """Stop the run at the core's current instruction. Returns False, for checks to pass on."""
    if not control.fault:
        control.fault = fault
        control.fault_core = core.index
        control.fault_pc = core.pc
        control.fault_value, control.fault_other = value, other
    return False


@jit
def trace(control: Record, events: Array, span: int, core: int, begin: int, end: int) -> None:
    if len(events) and end > begin:
        event = events[control.events]
        event.span, event.core, event.begin, event.end = span, core, begin, end
        control.events += 1
        if 2 * control.events > len(events):
            control.fuel = 0
