"""Everything that the machine holds during a step, and the small things all blocks do to it."""

from enum import IntEnum
from typing import NamedTuple

from grammars.languages.expr import OPERATORS
from grammars.languages.isa import INSTRUCTIONS, SIGNAL_DEPTH
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit, record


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
    PORT_RANGE = 16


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
    chained="i8",  # how many transfers, from this one on, the DMANI moves as one
    missing="i8",  # and the words of theirs that have yet to arrive or leave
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
    issued="i8",  # transfers: handed to the DMANI, with all packets begun, finished, waited for
    started="i8",
    finished="i8",
    retired="i8",
    left="i8",  # words of the current transfer that are in no packet yet
    unanswered="i8",  # read requests
    sending="i8",  # words of the write or notice that is being injected, or NONE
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
DRAM_PORT = record(
    index="i8",
    node="i8",
    bus="i8",  # NONE, or the Span in progress
    bus_since="i8",
    read_until="i8",  # when the answer is all in the buffer; NEVER if there is no buffer
    asks_first="i8",  # the ring of read requests
    asks="i8",
    loads="i8",  # monitors, as are the rest
    stores="i8",
    busy="i8",
)
ASK = record(node="i8", words="i8", ticket="i8", arrived="i8")
MAILBOX = record(received="i8", taken="i8", known="i8", stamps=("i8", (SIGNAL_DEPTH,)))
HISTORY = record(writer="i8", reader="i8", other_reader="i8")
BLOCK = record(read="i8", ends="i8")  # the owner's last read, and a bit for each stretch's end
EXTENT = record(low="i8", high="i8", words="i8")
EVENT = record(span="i8", core="i8", begin="i8", end="i8")
CONTROL = record(
    **dict.fromkeys(("p_ox", "p_of", "sram_words", "sram_rate", "vector_cycles"), "i8"),
    **dict.fromkeys(("core_mhz", "noc_mhz", "flit_words", "packet_words", "peer_access"), "i8"),
    **dict.fromkeys(("master_node", "dram_words", "dram_latency", "reads_in_flight"), "i8"),
    cycle_limit="i8",
    arithmetic="i8",  # move and compute real words, not only count them
    now="i8",  # NoC cycles
    next_wake="i8",
    fuel="i8",  # work left before the kernel returns to Python
    configured="i8",  # the master
    config_sent="i8",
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
    dram_ports: Array
    code: Array
    registers: Array  # [core, register]
    transfers: Array  # [core, slot]
    sram: Array  # [core, address]; empty without arithmetic, as are the next three
    dram: Array  # [port, address]
    accumulators: Array  # [core, row, lane]
    lines: Array  # [core, word]
    mailboxes: Array  # [core, sender]; empty without peer access, as are the next two
    history: Array  # [word of a block, core, block of addresses]
    blocks: Array  # [core, block of addresses]
    dram_extents: Array  # [pc]
    events: Array  # empty unless tracing


class Endpoints(NamedTuple):
    """What only the network's side of the machine needs."""

    wake_at: Array  # [core], NoC cycles
    core_at: Array  # [node], or NONE
    dram_port_at: Array
    send_order: Array  # the cores that the master configures
    asks: Array  # [core, slot]
    reads: Array  # [DRAM port, slot]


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
