"""What the vector unit does to real words. Callers have checked every address."""

from math import sqrt

from grammars.languages.isa import SHIFT_MAX, SHIFT_MIN, TABLE_WORDS, WORD_MAX, WORD_MIN
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.state import Op

ACC_MIN, ACC_MAX = -(1 << 31), (1 << 31) - 1
_OCTAVE_POINTS = 16  # of a table


@jit
def _saturate(core: Record, value: int) -> int:
    held = min(max(value, ACC_MIN), ACC_MAX)
    core.saturations += held != value
    return held


@jit
def _shift_right(value: int, shift: int) -> int:
    """Halves round up. A negative shift goes left."""
    return (value + (1 << shift - 1)) >> shift if shift > 0 else value << -shift


@jit
def _as_word(value: int) -> int:
    """An accumulator as the 16-bit input of a multiplier or a table."""
    return min(max(value, WORD_MIN), WORD_MAX)


@jit
def reduce_line(core: Record, code: Record, regs: Array, row: Array, line: Array) -> None:
    for lane in range(regs[code.lanes]):
        word = line[regs[code.tap] + lane * core.line_stride]
        if code.op == Op.LINE_MAX:
            row[lane] = max(row[lane], word)
        else:
            term = (
                _shift_right(word * word, regs[code.shift]) if code.op == Op.LINE_SQUARE else word
            )
            row[lane] = _saturate(core, row[lane] + term)


@jit
def divide(code: Record, regs: Array, row: Array) -> None:
    divisor = regs[code.by]
    for lane in range(regs[code.lane], regs[code.lane] + regs[code.lanes]):
        row[lane] = (2 * row[lane] + divisor) // (2 * divisor)


@jit
def shift_block(code: Record, regs: Array, block: Array, sram: Array) -> None:
    """`acc_shift`: each row by its own word. What overflows here would saturate when stored."""
    for row in range(regs[code.rows]):
        shift = min(max(sram[regs[code.sram] + row * regs[code.row_stride]], SHIFT_MIN), SHIFT_MAX)
        for lane in range(regs[code.lanes]):
            block[row, lane] = min(max(_shift_right(block[row, lane], shift), ACC_MIN), ACC_MAX)


@jit
def set_block(code: Record, regs: Array, block: Array) -> None:
    for row in range(regs[code.rows]):
        for lane in range(regs[code.lanes]):
            block[row, lane] = regs[code.value]


@jit
def root(code: Record, regs: Array, row: Array) -> None:
    """A floating-point root is within one of the integer root, and is then corrected."""
    for lane in range(regs[code.lanes]):
        square = max(row[lane], 0) << regs[code.shift]
        guess = int(sqrt(square))
        row[lane] = guess - (guess * guess > square) + ((guess + 1) * (guess + 1) <= square)


@jit
def look_up(code: Record, regs: Array, block: Array, sram: Array) -> None:
    """`acc_table`: a line between two points, which lie twice as far apart in each octave."""
    centre = regs[code.sram] + TABLE_WORDS // 2
    for row in range(regs[code.rows]):
        for lane in range(regs[code.lanes]):
            x = _as_word(block[row, lane])
            size, sign, octave = abs(x), -1 if x < 0 else 1, 0
            while size >> octave >= 2 * _OCTAVE_POINTS:
                octave += 1
            point = centre + sign * (_OCTAVE_POINTS * octave + (size >> octave))
            beyond = size & (1 << octave) - 1
            rise = sram[point + sign] - sram[point] if beyond else 0
            block[row, lane] = sram[point] + _shift_right(rise * beyond, octave)


@jit
def _combine(op: int, held: int, value: int, shift: int, by: int) -> int:
    """What an accumulator becomes, before it saturates."""
    if op <= Op.ACC_MIN:
        value = _shift_right(value, -min(shift, 31))
        if op >= Op.ACC_MAX:
            return max(held, value) if op == Op.ACC_MAX else min(held, value)
        return value if op == Op.ACC_LOAD else held + value if op == Op.ACC_ADD else held - value
    if op == Op.ACC_MAC:
        return held + value * by
    if op == Op.ACC_QUOTIENT:
        divisor = value if value else 1
        return ((held << shift + 1) + divisor) // (2 * divisor)
    if op == Op.ACC_SLOPE and held >= 0:
        return held
    return _shift_right(_as_word(held) * value, shift)


@jit
def combine_block(core: Record, code: Record, regs: Array, block: Array, sram: Array) -> None:
    """Each accumulator with a value of SRAM. A wide value is its low word, then its high word."""
    op, lanes, wide, shift, by = (
        code.op,
        regs[code.lanes],
        regs[code.wide],
        regs[code.shift],
        regs[code.by],
    )
    step, saturated = regs[code.lane_stride] * (1 + wide), 0
    for row in range(regs[code.rows]):
        held, words = block[row], sram[regs[code.sram] + row * regs[code.row_stride] :]
        if (
            op == Op.ACC_LOAD and not wide and 0 <= shift <= 16
        ):  # the usual case, which cannot saturate
            for lane in range(lanes):
                held[lane] = words[lane * step] << shift
            continue
        for lane in range(lanes):
            value = words[lane * step] + 0
            if wide:
                value = (value & 0xFFFF) + (words[lane * step + 1] << 16)
            value = _combine(op, held[lane] + 0, value, shift, by)
            held[lane] = min(max(value, ACC_MIN), ACC_MAX)
            saturated += held[lane] != value
    core.saturations += saturated


@jit
def store_block(core: Record, code: Record, regs: Array, block: Array, sram: Array) -> None:
    """`acc_store`. Meeting an activation's own bound is not a saturation."""
    low, high = max(regs[code.low], WORD_MIN), min(regs[code.high], WORD_MAX)
    lanes, shift, saturated = regs[code.lanes], regs[code.shift], 0
    for row in range(regs[code.rows]):
        held, words = block[row], sram[regs[code.sram] + row * regs[code.row_stride] :]
        if regs[code.wide]:
            for lane in range(lanes):
                value = _saturate(core, _shift_right(held[lane], shift))
                words[2 * lane], words[2 * lane + 1] = value, value >> 16
            continue
        for lane in range(lanes):
            value = _shift_right(held[lane], shift)
            saturated += (value > high == WORD_MAX) | (value < low == WORD_MIN)
            words[lane] = min(max(value, low), high)
    core.saturations += saturated


@jit
def move_runs(code: Record, regs: Array, sram: Array) -> None:
    """`fill` and `copy`."""
    for run in range(regs[code.runs]):
        to = regs[code.sram] + run * regs[code.sram_stride]
        source = regs[code.far] + run * regs[code.far_stride]
        for word in range(regs[code.words]):
            sram[to + word] = regs[code.value] if code.op == Op.FILL else sram[source + word]
