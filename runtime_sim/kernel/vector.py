"""The core's vector unit: what each compute instruction checks, costs and counts."""

from grammars.languages.isa import SCALE_MAX, SHIFT_MAX, SHIFT_MIN, TABLE_WORDS, WORD_MAX, WORD_MIN
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel import arithmetic
from runtime_sim.kernel.hazards import Region, bounds, is_clear
from runtime_sim.kernel.multiplier import Counts, Operand, multiply
from runtime_sim.kernel.races import READ_BLOCK, check_access, note_local_read
from runtime_sim.kernel.state import Fault, Machine, Op, ceil_div, fail


@jit
def _operands_fit(control: Record, code: Record, regs: Array) -> bool:
    """An operand that an instruction lacks reads register 0, which holds 0 and always fits."""
    rows = regs[code.rows]
    lanes = regs[code.lanes]
    row = regs[code.row]
    lane = regs[code.lane]
    words, runs = regs[code.words], regs[code.runs]
    if (code.op == Op.ACC_QUOTIENT or code.op == Op.ACC_ROOT) and not (
        0 <= regs[code.shift] <= SCALE_MAX
    ):
        return False
    if code.op == Op.ACC_MAC and not WORD_MIN <= regs[code.by] <= WORD_MAX:
        return False
    return bool(
        min(rows, lanes, row, lane, words, runs, regs[code.stride]) >= 0
        and row + rows <= control.p_of
        and lane + lanes <= control.p_ox
        and words * runs <= control.sram_words
        and SHIFT_MIN <= regs[code.shift] <= SHIFT_MAX
        and 0 <= regs[code.wide] <= 1
        and 0 <= regs[code.lane_stride] <= 1
    )


@jit
def _in_line(tap: int, lanes: int, stride: int, words: int) -> bool:
    return tap >= 0 and tap + (lanes - 1) * stride < words


@jit
def _sram_region(code: Record, regs: Array) -> Region:
    first = regs[code.sram]
    if code.op == Op.FILL or code.op == Op.COPY:
        return Region(first, regs[code.words], regs[code.runs], regs[code.sram_stride])
    if code.op == Op.PREFETCH:
        return Region(first, regs[code.words], 1, 0)
    values = regs[code.lanes]
    if code.op == Op.ACC_TABLE:
        return Region(first, TABLE_WORDS * min(values, 1), min(regs[code.rows], 1), 0)
    if code.op != Op.ACC_STORE and not regs[code.lane_stride]:
        values = min(values, 1)
    return Region(first, values * (1 + regs[code.wide]), regs[code.rows], regs[code.row_stride])


@jit
def _touch_sram(machine: Machine, core: Record, code: Record, regs: Array) -> bool:
    """Check and count an instruction's accesses."""
    for is_source in (False, True):
        region = _sram_region(code, regs)
        writing = code.op == Op.FILL or code.op == Op.COPY or code.op == Op.ACC_STORE
        if is_source:
            if code.op != Op.COPY:
                break
            region = Region(regs[code.far], region.words, region.runs, regs[code.far_stride])
            writing = False
        words = region.words * region.runs
        if words and not check_access(machine, core, region, writing):
            return False
        if writing:
            core.sram_stores += words
        elif code.op == Op.ACC_TABLE:
            core.sram_loads += 2 * regs[code.rows] * regs[code.lanes]
        else:
            core.sram_loads += words
    return True


@jit
def _cycles(control: Record, code: Record, regs: Array) -> int:
    if code.op == Op.MAC or code.op == Op.ACC_SHIFT:
        return 1
    if code.op == Op.PREFETCH:
        return int(regs[code.stride] // 2)  # C_pfetch
    if code.op >= Op.ACC_DIVIDE or code.op == Op.ACC_SLOPE:
        return int(control.vector_cycles)
    if code.op == Op.FILL or code.op == Op.COPY:
        passes = 2 if code.op == Op.COPY else 1
        return ceil_div(passes * regs[code.words] * regs[code.runs], control.sram_rate)
    lane_words = 2 if code.op == Op.ACC_TABLE else 1 + regs[code.wide]
    block = ceil_div(regs[code.rows] * control.p_ox * lane_words, control.sram_rate)
    if code.op == Op.ACC_QUOTIENT:
        return int(block + regs[code.rows] * control.vector_cycles)
    return int(block + control.vector_cycles) if code.op >= Op.ACC_MUL else block


@jit
def _load_line(machine: Machine, core: Record, first: int) -> None:
    line, words = machine.lines[core.index], machine.sram[core.index][first:]
    for word in range(core.line_words):
        line[word] = words[word]


@jit
def _multiply(
    machine: Machine, core: Record, row: int, counts: Counts, inputs: Operand, weights: Operand
) -> None:
    """The end of the line buffer stands for the operand register."""
    block = machine.accumulators[core.index][row:]
    spare = machine.lines[core.index][machine.control.sram_words :]
    core.saturations += multiply(block, counts, inputs, weights, spare)


@jit
def _compute(machine: Machine, core: Record, code: Record, regs: Array) -> None:
    block, line = machine.accumulators[core.index], machine.lines[core.index]
    sram = machine.sram[core.index]
    if code.op == Op.PREFETCH:
        _load_line(machine, core, regs[code.sram])
    elif code.op == Op.MAC:
        counts = Counts(1, 1, regs[code.rows], regs[code.lanes])
        inputs = Operand(line, regs[code.tap], 0, 0, core.line_stride)
        weights = Operand(sram, regs[code.sram], 0, 0, regs[code.row_stride])
        _multiply(machine, core, regs[code.row], counts, inputs, weights)
    elif Op.ACC_LOAD <= code.op <= Op.ACC_SLOPE:
        arithmetic.combine_block(core, code, regs, block, sram)
    elif code.op == Op.ACC_TABLE:
        arithmetic.look_up(code, regs, block, sram)
    elif code.op == Op.ACC_ROOT:
        arithmetic.root(code, regs, block[0])
    elif code.op == Op.ACC_STORE:
        arithmetic.store_block(core, code, regs, block, sram)
    elif code.op == Op.ACC_SHIFT:
        arithmetic.shift_block(code, regs, block, sram)
    elif code.op == Op.ACC_SET:
        arithmetic.set_block(code, regs, block)
    elif code.op == Op.ACC_DIVIDE:
        arithmetic.divide(code, regs, block[0])
    elif code.op == Op.FILL or code.op == Op.COPY:
        arithmetic.move_runs(code, regs, sram)
    else:
        arithmetic.reduce_line(core, code, regs, block[0], line)


@jit
def execute(machine: Machine, core: Record, code: Record, regs: Array) -> None:
    """Run one compute instruction."""
    control, lanes = machine.control, regs[code.lanes]
    reads_line = lanes and (code.op >= Op.LINE_MAX or code.op == Op.MAC)
    if not _operands_fit(control, code, regs):
        fail(control, core, Fault.OPERAND, 0, 0)
    elif code.op == Op.ACC_DIVIDE and regs[code.by] <= 0:
        fail(control, core, Fault.ZERO_DIVISOR, regs[code.by], 0)
    elif reads_line and not _in_line(regs[code.tap], lanes, core.line_stride, core.line_words):
        fail(control, core, Fault.LINE, regs[code.tap], core.line_words)
    elif code.op == Op.ACC_SET or _touch_sram(machine, core, code, regs):
        core.cycle += _cycles(control, code, regs)
        if code.op == Op.PREFETCH:
            core.line_words, core.line_stride = regs[code.words], regs[code.stride]
        elif code.op == Op.MAC:
            core.macs += regs[code.rows] * lanes
        elif code.op >= Op.ACC_ADD:
            core.vector_ops += lanes if code.op >= Op.ACC_DIVIDE else regs[code.rows] * lanes
        if control.arithmetic and (lanes or regs[code.words]):  # else nothing was checked
            control.fuel -= regs[code.words] * max(regs[code.runs], 1) // 16
            _compute(machine, core, code, regs)


@jit
def _nest_is_safe(machine: Machine, core: Record, regs: Array) -> bool:
    """Whether no pass of the nest can fault. Its operands are linear, so the ends decide."""
    nest, prefetch, mac = _nest_parts(machine, core)
    outer, inner, words = regs[nest.outer], regs[nest.inner], regs[prefetch.words]
    control = machine.control
    if min(outer, inner, words, regs[mac.rows], regs[mac.lanes]) < 1:
        return False
    if outer * inner > control.sram_words:
        return False
    if not (_operands_fit(control, prefetch, regs) and _operands_fit(control, mac, regs)):
        return False
    for tap in (regs[mac.tap], regs[mac.tap] + (inner - 1) * regs[nest.tap_step]):
        if not _in_line(tap, regs[mac.lanes], regs[prefetch.stride], words):
            return False
    lines = Region(regs[prefetch.sram], words, outer, regs[nest.line_step])
    first, end = bounds(Region(regs[mac.sram], 1, inner, regs[nest.inner_step]))
    low, high = bounds(Region(first, end - first, outer, regs[nest.outer_step]))
    weights = Region(low, high - low, regs[mac.rows], regs[mac.row_stride])
    if not (is_clear(machine, core, lines) and is_clear(machine, core, weights)):
        return False
    if control.peer_access:
        if abs(regs[nest.inner_step]) > READ_BLOCK:
            return False
        note_local_read(machine, core, lines)
        if abs(regs[nest.outer_step]) - (end - first) < READ_BLOCK:  # a row has no gap of a block
            note_local_read(machine, core, weights)
            return True
        for row in range(weights.runs):
            taps = Region(first + row * weights.stride, end - first, outer, regs[nest.outer_step])
            note_local_read(machine, core, taps)
    return True


@jit
def _nest_parts(machine: Machine, core: Record) -> tuple[Record, Record, Record]:
    return machine.code[core.pc], machine.code[core.pc + 1], machine.code[core.pc + 2]


@jit
def _multiply_nest(machine: Machine, core: Record, regs: Array) -> None:
    """Nothing in a nest writes SRAM, so only its last line need go through the line buffer."""
    nest, prefetch, mac = _nest_parts(machine, core)
    sram = machine.sram[core.index]
    counts = Counts(regs[nest.outer], regs[nest.inner], regs[mac.rows], regs[mac.lanes])
    taps, filters = regs[prefetch.sram] + regs[mac.tap], regs[mac.sram]
    inputs = Operand(sram, taps, regs[nest.line_step], regs[nest.tap_step], core.line_stride)
    outer_step, inner_step = regs[nest.outer_step], regs[nest.inner_step]
    weights = Operand(sram, filters, outer_step, inner_step, regs[mac.row_stride])
    _multiply(machine, core, regs[mac.row], counts, inputs, weights)
    _load_line(machine, core, regs[prefetch.sram] + (regs[nest.outer] - 1) * regs[nest.line_step])


@jit
def run_nest(machine: Machine, core: Record, regs: Array) -> bool:
    """Do a whole `for { prefetch; for { mac } }` at once, unless it must go line by line."""
    if not _nest_is_safe(machine, core, regs):
        return False
    nest, prefetch, mac = _nest_parts(machine, core)
    outer, inner, rows = regs[nest.outer], regs[nest.inner], regs[mac.rows]
    core.line_words, core.line_stride = regs[prefetch.words], regs[prefetch.stride]
    core.cycle += outer * (core.line_stride // 2 + inner)
    core.macs += outer * inner * rows * regs[mac.lanes]
    core.sram_loads += outer * (core.line_words + inner * rows)
    if machine.control.arithmetic:
        machine.control.fuel -= outer * inner
        _multiply_nest(machine, core, regs)
    return True
