"""Unrolls a scheduled nest into each core's sequence of compute, transfers and waits.

Every pass of a loop, on every core, is evaluated at once as an array.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from compiler.ir.nest import Compute, Nest
from compiler.ir.operator import ComputeCost
from compiler.ir.sizes import Patch, Region, Size, Span
from compiler.prediction.queues import DRAM, Action
from grammars.errors import MappingError
from grammars.languages.expr import OPERATORS, Binary, Expr, Var, terms
from grammars.languages.program import Block, Branch, Instruction, Let, Loop
from grammars.target.machine import Core
from grammars.tooling.arrays import Array

MAX_PASSES = 20_000_000

_OPERATORS: dict[str, Callable[[Size, Size], Size]] = {
    **OPERATORS,
    "min": np.minimum,
    "max": np.maximum,
}
_TRANSFERS = {
    "dma_load": Action.READ,
    "dma_get": Action.READ,
    "dma_store": Action.WRITE,
    "dma_put": Action.WRITE,
}
_CHAINED = -1  # a read that is part of the next
OWNER, ACTION, AMOUNT, PEER = range(4)  # the rows of an array of events


@dataclass(frozen=True)
class Unrolled:
    events: Array  # in order for each core; OWNER is the core
    compute: ComputeCost  # totals, without the DMANIs' accesses to SRAM
    dram_words: Mapping[str, int]  # by the parameter that holds the address


def spread(counts: Array) -> tuple[Array, Array]:
    """For items that each have `counts` parts: every part's item, and its rank in the item."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


class _Frame:
    """The variables in `size` passes. A variable is computed only if it is needed."""

    def __init__(self, size: int, parent: "_Frame | None" = None, origins: Size = None) -> None:
        self.size, self._parent, self._origins = size, parent, origins
        self.values: dict[str, Size] = {}
        self.lets: dict[str, Expr] = {}

    def _lookup(self, name: str) -> Size:
        if name not in self.values:
            if name in self.lets:
                self.values[name] = self.value(self.lets[name])
            else:
                assert self._parent, name
                outer = self._parent._lookup(name)
                self.values[name] = outer[self._origins] if outer.ndim else outer
        return self.values[name]

    def value(self, expr: Expr) -> Size:
        if isinstance(expr, Binary):
            result = _OPERATORS[expr.op](self.value(expr.left), self.value(expr.right))
            return result.astype(np.int64) if result.dtype == bool else result
        return self._lookup(expr.name) if isinstance(expr, Var) else np.int64(expr)  # type: ignore[arg-type]

    def array(self, expr: Expr) -> Array:
        value = self.value(expr)
        return np.asarray(value) if value.ndim else np.full(self.size, value)

    def total(self, amount: Size) -> int:
        """Over all passes."""
        return int(amount.sum() if np.ndim(amount) else amount * self.size)

    def binding(self, let: Let) -> "_Frame":
        """The frame after a `let`. A name that is bound again must not change earlier uses."""
        known = let.name in self.lets or let.name in self.values
        frame = _Frame(self.size, self, slice(None)) if known else self
        frame.lets[let.name] = let.value
        return frame


def _evaluated(tile: Compute, frame: _Frame) -> Patch:
    """Where a regular operator's patch starts makes no difference to its cost."""
    out, inner, _, first, last = tile.patch
    placed = not tile.operator.traits.regular

    def span(symbolic: Span) -> Span:
        return Span(frame.value(symbolic.start) if placed else 0, frame.value(symbolic.length))

    region = Region(0, *map(span, out[1:]))
    return Patch(region, span(inner), 0, frame.value(first), frame.value(last))


class _Unroller:
    def __init__(self, core: Core) -> None:
        self.core = core
        self.totals = np.zeros(len(ComputeCost._fields), np.int64)
        self.dram_words: Counter[str] = Counter()

    @staticmethod
    def _events(
        frame: _Frame, action: Size, amount: Size, peer: Size = DRAM, always: bool = False
    ) -> Array:
        events = np.empty((4, frame.size), np.int64)
        events[OWNER], events[ACTION] = np.arange(frame.size), action
        events[AMOUNT], events[PEER] = amount, peer
        if always or events[AMOUNT].all():
            return events
        return events.compress(events[AMOUNT] > 0, axis=1)

    def _spend(self, frame: _Frame, cost: ComputeCost) -> Array:
        self.totals += [frame.total(part) for part in cost]
        return self._events(frame, Action.COMPUTE, cost.cycles)

    def _instruction(self, frame: _Frame, instruction: Instruction) -> Array:
        def operand(name: str, default: int = 0) -> Size:
            return frame.value(instruction.operands.get(name, default))

        name = instruction.name
        if name in ("wait", "wait_signal", "signal"):
            return self._events(
                frame, Action[name.upper()], operand("pending"), operand("core"), True
            )
        words = (operand("before") + operand("words") + operand("after")) * operand("runs")
        if "dram" in instruction.operands:
            base = terms(instruction.operands["dram"])[0]
            self.dram_words[str(base)] += frame.total(words)
        if name in _TRANSFERS:
            action = np.where(operand("chain"), _CHAINED, _TRANSFERS[name])
            return self._events(
                frame,
                action,
                words,
                operand("core") if "core" in instruction.operands else DRAM - operand("port"),
            )
        loads = words * (name == "copy")
        cycles = -(-(words + loads) // self.core.sram_words_per_cycle)
        return self._spend(frame, ComputeCost(cycles, 0, 0, loads, words))

    def _inside(self, inner: _Frame, origins: Array, body: Block) -> Array:
        events = self.block(inner, body) if len(origins) else np.empty((4, 0), np.int64)
        events[OWNER] = origins[events[OWNER]]
        return events

    def _loop(self, frame: _Frame, loop: Loop) -> Array:
        begin, end, step = (frame.array(expr) for expr in loop.expressions)
        trips = np.maximum(-((begin - end) // step), 0)
        if trips.sum() > MAX_PASSES:
            message = f"a layer needs more than the limit of {MAX_PASSES} transfers"
            raise MappingError(message, "give the cores more SRAM, or use a smaller batch")
        origins, passes = spread(trips)
        inner = _Frame(len(origins), frame, origins)
        inner.values[loop.name] = begin[origins] + passes * step[origins]
        return self._inside(inner, origins, loop.body)

    def block(self, frame: _Frame, block: Block) -> Array:
        parts = []
        for statement in block:
            match statement:
                case Let():
                    frame = frame.binding(statement)
                case Loop():
                    parts.append(self._loop(frame, statement))
                case Branch(condition, body, otherwise):
                    taken = frame.array(condition) != 0
                    for side, chosen in ((body, taken), (otherwise, ~taken))[: 1 + bool(otherwise)]:
                        origins = np.flatnonzero(chosen)
                        parts.append(
                            self._inside(_Frame(len(origins), frame, origins), origins, side)
                        )
                case Instruction():
                    parts.append(self._instruction(frame, statement))
                case Compute() as op:
                    cost = op.operator.cost(_evaluated(op, frame), self.core)
                    parts.append(self._spend(frame, cost))
        parts = [part for part in parts if part.size]
        if len(parts) <= 1:
            return parts[0] if parts else np.empty((4, 0), np.int64)
        events = np.concatenate(parts, axis=1)
        return events.take(np.argsort(events[OWNER], kind="stable"), axis=1)


def _join_chains(events: Array) -> Array:
    chained = events[ACTION] == _CHAINED
    if not chained.any():
        return events
    joined = events.compress(~chained, axis=1)
    joined[AMOUNT] = np.diff(np.cumsum(events[AMOUNT])[~chained], prepend=0)
    return joined


def unroll(nest: Nest, core: Core) -> Unrolled:
    frame, unroller = _Frame(nest.cores), _Unroller(core)
    frame.values = {name: np.array(nest.values(name)) for name in nest.per_core}
    frame.values["probe"] = np.int64(0)
    events = _join_chains(unroller.block(frame, nest.body))
    return Unrolled(events, ComputeCost(*unroller.totals.tolist()), unroller.dram_words)
