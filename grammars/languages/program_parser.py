"""Parsing a loop program, and checking its names."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from lark import Token, Transformer, v_args

from grammars.errors import BundleError, suggest
from grammars.languages.expr import Binary, Expr, Var, variables
from grammars.languages.isa import INSTRUCTIONS
from grammars.languages.parsing import TokenError, integer, parse
from grammars.languages.program import Block, Branch, Instruction, Let, Loop, Program, Statement

MAX_DEPTH = 64

_BETWEEN_OPERANDS = re.compile(r", (?=\w+=[^=])")

_Parsed = tuple[tuple[str, ...], Block]  # parameters and statements


@v_args(inline=True)
class _Builder(Transformer[Token, object]):
    def start(self, *items: list[Token] | Statement) -> _Parsed:
        params: list[str] = []
        for token in (token for item in items if isinstance(item, list) for token in item):
            if token in params:
                raise TokenError(token, f"parameter '{token}' is declared twice")
            params.append(str(token))
        return tuple(params), tuple(item for item in items if isinstance(item, Statement))

    def param(self, *names: Token) -> list[Token]:
        return list(names)

    def let(self, name: Token, value: Expr) -> Let:
        return Let(str(name), value, line=name.line or 0)

    def loop(self, name: Token, begin: Expr, end: Expr, step: Expr | None, body: Block) -> Loop:
        return Loop(str(name), begin, end, 1 if step is None else step, body, line=name.line or 0)

    def branch(self, keyword: Token, condition: Expr, body: Block, other: Block | None) -> Branch:
        return Branch(condition, body, other or (), line=keyword.line or 0)

    def block(self, *statements: Statement) -> Block:
        return statements

    def instruction(self, name: Token, *operands: tuple[Token, Expr]) -> Instruction:
        if name not in INSTRUCTIONS:
            raise TokenError(name, f"unknown instruction '{name}'", suggest(name, INSTRUCTIONS))
        known = INSTRUCTIONS[name]
        given: dict[str, Expr] = {}
        for key, value in operands:
            if key not in known:
                raise TokenError(key, f"{name} has no operand '{key}'", suggest(key, known))
            if key in given:
                raise TokenError(key, f"operand '{key}' is given twice")
            given[str(key)] = value
        for required, default in known.items():
            if default is None and required not in given:
                raise TokenError(name, f"{name} needs the operand '{required}'")
        return Instruction.of(str(name), name.line or 0, **given)

    def operand(self, name: Token, value: Expr) -> tuple[Token, Expr]:
        return name, value

    def binary(self, left: Expr, op: Token, right: Expr) -> Expr:
        return Binary(str(op), left, right)

    def call(self, name: Token, left: Expr, right: Expr) -> Expr:
        if name not in ("min", "max"):
            raise TokenError(name, f"unknown function '{name}'", "there are min and max")
        return Binary(str(name), left, right)

    def negate(self, _: Token, value: Expr) -> Expr:
        return -value if isinstance(value, int) else Binary("-", 0, value)

    def number(self, token: Token) -> int:
        return integer(token)

    def variable(self, name: Token) -> Var:
        return Var(str(name))


def _too_deep(expr: Expr, depth: int) -> bool:
    if depth > MAX_DEPTH or not isinstance(expr, Binary):
        return depth > MAX_DEPTH
    return _too_deep(expr.left, depth + 1) or _too_deep(expr.right, depth + 1)


def _check_scope(block: Block, outer: set[str], file: str, depth: int) -> None:
    """Every name is defined before its use, and nothing nests past the limit."""
    names = set(outer)
    for statement in block:
        where = f"{file}:{statement.line}"
        for expr in statement.expressions:
            if isinstance(expr, int) and depth <= MAX_DEPTH:
                continue
            if _too_deep(expr, depth):
                raise BundleError(f"{where}: nested deeper than the limit of {MAX_DEPTH}")
            if unknown := sorted(variables(expr) - names):
                hint = suggest(unknown[0], sorted(names))
                raise BundleError(f"{where}: '{unknown[0]}' is not defined", hint)
        if isinstance(statement, Let):
            names.add(statement.name)
        counter = {statement.name} if isinstance(statement, Loop) else set()
        for inner in statement.blocks.values():
            _check_scope(inner, names | counter, file, depth + 1)


def _parse_by_operands(name: str, text: str) -> Instruction | None:
    """Lines that differ still share most of their operands. An operand reads like a `let`."""
    operands = []
    for operand in _BETWEEN_OPERANDS.split(text):
        match _parse_line(f"let {operand}"):
            case (_, (Let() as let,)):
                operands.append((Token("NAME", let.name), let.value))
            case _:
                return None
    with suppress(TokenError):
        return _Builder().instruction(Token("NAME", name), *operands)
    return None


@lru_cache(maxsize=1 << 14)
def _parse_line(line: str) -> _Parsed | None:
    """A line by itself, with an empty block if it opens one."""
    name, _, operands = line.partition(" ")
    if name in INSTRUCTIONS and (instruction := _parse_by_operands(name, operands)):
        return (), (instruction,)
    try:
        parsed: _Parsed = parse("program.lark", _Builder, line + "\n}" * line.endswith("{"), "")
    except BundleError:
        return None
    return parsed


def _parse_by_lines(text: str) -> _Parsed | None:
    """A shortcut, as a bundle's programs share most of their lines. None if anything is unusual."""
    params: list[str] = []
    block: list[Statement] = []
    around: list[tuple[list[Statement], str]] = []  # each open block's parent, and its field there
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("#")[0].strip(" \t")
        if line in ("}", "} else {") and around:
            parent, field = around.pop()
            parent[-1] = replace(parent[-1], **{field: tuple(block)})  # type: ignore[arg-type]
            block = parent
            if line != "}":
                if field != "body" or not isinstance(parent[-1], Branch):
                    return None
                around, block = [*around, (parent, "otherwise")], []
        elif line:
            parsed = _parse_line(line)
            if parsed is None or (parsed[0] and (block or around)) or len(around) > MAX_DEPTH:
                return None
            params += parsed[0]
            block += (replace(statement, line=number) for statement in parsed[1])
            if line.endswith("{"):
                around, block = [*around, (block, "body")], []
    return None if around or len(set(params)) < len(params) else (tuple(params), tuple(block))


def parse_program(text: str, file: str, shortcut: bool = True) -> Program:
    """`shortcut` changes how fast it is, never what it gives."""
    parsed = _parse_by_lines(text) if shortcut else None
    params, body = parsed or parse("program.lark", _Builder, text, file)
    _check_scope(body, set(params), file, 0)
    return Program(file, params, body)
