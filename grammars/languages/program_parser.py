"""Parsing a loop program, and checking its names."""

from lark import Token, Transformer, v_args

from grammars.errors import BundleError, suggest
from grammars.languages.expr import Binary, Expr, Var, variables
from grammars.languages.isa import INSTRUCTIONS
from grammars.languages.parsing import TokenError, integer, parse
from grammars.languages.program import Block, Branch, Instruction, Let, Loop, Program, Statement

MAX_DEPTH = 64


@v_args(inline=True)
class _Builder(Transformer[Token, object]):
    def start(self, *items: list[Token] | Statement) -> tuple[tuple[str, ...], Block]:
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


def parse_program(text: str, file: str) -> Program:
    params, body = parse("program.lark", _Builder, text, file)
    _check_scope(body, set(params), file, 0)
    return Program(file, params, body)
