"""The MAC unit on real words. Callers have checked every address.

An accumulator saturates after each product. That is rare, so a run of `mac`s is first summed in the
CPU's registers, and is done again term by term only if a sum came near its limit there.
"""

from typing import NamedTuple

from grammars.tooling.arrays import Array
from grammars.tooling.jit import jit
from grammars.tooling.jit.primitives import LANES, ROWS, add_products, load_sums, store_sums
from runtime_sim.kernel.arithmetic import ACC_MAX, ACC_MIN


class Operand(NamedTuple):
    words: Array
    first: int  # its address, and how that grows with each loop
    outer_step: int
    inner_step: int
    stride: int  # from one lane or row to the next


class Counts(NamedTuple):
    outer: int
    inner: int
    rows: int
    lanes: int


@jit
def _from(operand: Operand, skipped: int) -> Operand:
    words, first, outer_step, inner_step, stride = operand
    return Operand(words, first + skipped * stride, outer_step, inner_step, stride)


@jit
def _address(operand: Operand, outer: int, inner: int) -> int:
    return operand.first + outer * operand.outer_step + inner * operand.inner_step


@jit
def _side_by_side(words: Array, stride: int, lanes: int, spare: Array) -> Array:
    """The word that each lane sees, with LANES words that can be read."""
    if stride == 1 and len(words) >= LANES:
        return words
    for lane in range(lanes):
        spare[lane] = words[lane * stride]
    return spare


@jit
def _in_registers(
    block: Array, first: int, counts: Counts, inputs: Operand, weights: Operand, spare: Array
) -> bool:
    shape = (counts.rows, counts.lanes)
    sums = load_sums(block, first, shape)
    for outer in range(counts.outer):
        for inner in range(counts.inner):
            taps = inputs.words[_address(inputs, outer, inner) :]
            words = _side_by_side(taps, inputs.stride, counts.lanes, spare)
            weight_at = _address(weights, outer, inner)
            sums = add_products(sums, words, weights.words, weight_at, weights.stride, shape)
    return store_sums(sums, block, first, shape)


@jit
def _term_by_term(
    block: Array, first: int, counts: Counts, inputs: Operand, weights: Operand
) -> int:
    saturated = 0
    for outer in range(counts.outer):
        for inner in range(counts.inner):
            taps = inputs.words[_address(inputs, outer, inner) :]
            for row in range(counts.rows):
                held = block[row][first:]
                weight = weights.words[_address(weights, outer, inner) + row * weights.stride]
                for lane in range(counts.lanes):
                    exact = held[lane] + weight * taps[lane * inputs.stride]
                    held[lane] = min(max(exact, ACC_MIN), ACC_MAX)
                    saturated += held[lane] != exact
    return saturated


@jit
def multiply(block: Array, counts: Counts, inputs: Operand, weights: Operand, spare: Array) -> int:
    """Two loops of `mac`s. `spare` has room for LANES words. Returns how many sums saturated."""
    saturated = 0
    for row in range(0, counts.rows, ROWS):
        for lane in range(0, counts.lanes, LANES):
            rows, lanes = min(counts.rows - row, ROWS), min(counts.lanes - lane, LANES)
            part = Counts(counts.outer, counts.inner, rows, lanes)
            words, factors = _from(inputs, lane), _from(weights, row)
            if not _in_registers(block[row:], lane, part, words, factors, spare):
                saturated += _term_by_term(block[row:], lane, part, words, factors)
    return saturated
