"""From the programs of a step to the register code that the cores run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from grammars.languages.expr import OPERATORS, Binary, Expr, Var, less, slope, substitute, variables
from grammars.languages.program import Block, Branch, Instruction, Let, Loop, Program, Statement
from grammars.tooling.arrays import Array
from runtime_sim.kernel.state import CODE, Op, field_of

Scope = dict[str, int]  # the register of each name
_SCALAR_OPS = {symbol: Op(number) for number, symbol in enumerate(OPERATORS)}


@dataclass(frozen=True)
class Routine:
    program: Program
    entry: int
    params: Mapping[str, int]  # registers


@dataclass(frozen=True)
class Assembly:
    code: Array
    registers: Array  # as they are at the start, with the constants in place
    routines: Mapping[str, Routine]

    def where(self, pc: int) -> str:
        """The file and line of an instruction."""
        started = [routine for routine in self.routines.values() if routine.entry <= pc]
        return f"{started[-1].program.file}:{self.code['line'][pc]}"


@dataclass(frozen=True)
class MacNest:
    """`for { prefetch; for { mac } }` with linear addresses, which can be summed exactly."""

    prefetch: Mapping[str, Expr]  # operands in the first pass
    mac: Mapping[str, Expr]
    shape: Mapping[str, Expr]  # the trip counts, and how the addresses grow with each loop


def as_mac_nest(outer: Loop) -> MacNest | None:
    match outer.body:
        case (
            Instruction("prefetch", prefetch),
            Loop(body=(Instruction("mac", mac),), step=1) as inner,
        ) if outer.step == 1 and inner.name != outer.name:
            counters = {outer.name, inner.name}
        case _:
            return None
    steps = {
        "line_step": slope(prefetch["sram"], outer.name),
        "outer_step": slope(mac["sram"], outer.name),
        "inner_step": slope(mac["sram"], inner.name),
        "tap_step": slope(mac["tap"], inner.name),
    }
    shape = {name: step for name, step in steps.items() if step is not None}
    fixed = [prefetch["words"], prefetch["stride"], inner.begin, inner.end, *shape.values()]
    fixed += [value for name, value in mac.items() if name not in ("sram", "tap")]
    if len(shape) < len(steps) or variables(*fixed) & counters:
        return None
    if outer.name in variables(mac["tap"]) or inner.name in variables(prefetch["sram"]):
        return None
    first = {outer.name: outer.begin, inner.name: inner.begin}
    return MacNest(
        {name: substitute(value, first) for name, value in prefetch.items()},
        {name: substitute(value, first) for name, value in mac.items()},
        {**shape, "outer": outer.end - outer.begin, "inner": inner.end - inner.begin},
    )


class _Assembler:
    def __init__(self, sum_nests: bool) -> None:
        self.sum_nests = sum_nests
        self.code: list[dict[str, int]] = []
        self.registers = [0]
        self.constants = {0: 0}
        self.line = 0

    def register(self, value: int = 0) -> int:
        self.registers.append(value)
        return len(self.registers) - 1

    def emit(self, op: Op, /, **fields: int) -> dict[str, int]:
        self.code.append({"op": op, "line": self.line, **fields})
        return self.code[-1]

    def value(self, expr: Expr, scope: Scope) -> int:
        """Emit what evaluates an expression. Returns the register that then holds it."""
        if isinstance(expr, Var):
            return scope[expr.name]
        if isinstance(expr, Binary):
            left, right = self.value(expr.left, scope), self.value(expr.right, scope)
            result = self.register()
            self.emit(_SCALAR_OPS[expr.op], result=result, left=left, right=right)
            return result
        assert isinstance(expr, int)
        if expr not in self.constants:
            self.constants[expr] = self.register(expr)
        return self.constants[expr]

    def operands(self, operands: Mapping[str, Expr], scope: Scope) -> dict[str, int]:
        return {field_of(name): self.value(expr, scope) for name, expr in operands.items()}

    def block(self, block: Block, outer: Scope) -> None:
        scope = dict(outer)
        for statement in block:
            self.statement(statement, scope)

    def statement(self, statement: Statement, scope: Scope) -> None:
        self.line = statement.line
        match statement:
            case Let(name, value):
                scope[name] = self.value(value, scope)
            case Instruction(name, operands):
                self.emit(Op[name.upper()], **self.operands(operands, scope))
            case Branch(condition, body, otherwise):
                to_otherwise = self.emit(Op.UNLESS, left=self.value(condition, scope))
                self.block(body, scope)
                to_end = self.emit(Op.UNLESS, left=0) if otherwise else {}
                to_otherwise["jump"] = len(self.code)
                self.block(otherwise, scope)
                to_end["jump"] = len(self.code)
            case Loop():
                self.loop(statement, scope)

    def loop(self, loop: Loop, scope: Scope) -> None:
        begin, end, step = (self.value(expr, scope) for expr in loop.expressions)
        counter = self.register()
        self.emit(Op.ADD, result=counter, left=begin)
        exits = [self.emit(Op.ENTER, result=counter, left=end, right=step)]
        if self.sum_nests and (nest := as_mac_nest(loop)):
            has_passes = self.value(less(0, nest.shape["inner"]), scope)
            to_plain_loop = self.emit(Op.UNLESS, left=has_passes)
            parts = [self.operands(part, scope) for part in (nest.shape, nest.prefetch, nest.mac)]
            exits.append(self.emit(Op.NEST, **parts[0]))
            self.emit(Op.PREFETCH, **parts[1])
            self.emit(Op.MAC, **parts[2])
            to_plain_loop["jump"] = len(self.code)
        top = len(self.code)
        self.block(loop.body, scope | {loop.name: counter})
        self.line = loop.line
        self.emit(Op.REPEAT, result=counter, left=end, right=step, jump=top)
        for instruction in exits:
            instruction["jump"] = len(self.code)


def _packed(code: list[dict[str, int]]) -> Array:
    places = {name: place for place, name in enumerate(CODE.names or ())}
    cells = np.zeros(len(code) * len(places), np.int32)
    given = [pc * len(places) + places[name] for pc, fields in enumerate(code) for name in fields]
    cells[given] = [value for fields in code for value in fields.values()]
    return cells.view(CODE)


def assemble(programs: Iterable[tuple[str, Program]], sum_nests: bool = True) -> Assembly:
    """`sum_nests` changes how fast the code runs, never what it does."""
    assembler = _Assembler(sum_nests)
    routines = {}
    for name, program in programs:
        params = {param: assembler.register() for param in program.params}
        routines[name] = Routine(program, len(assembler.code), params)
        assembler.block(program.body, params)
        assembler.emit(Op.HALT)
    return Assembly(_packed(assembler.code), np.array(assembler.registers, np.int64), routines)
