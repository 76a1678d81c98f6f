"""Removes the `let`s that nothing reads."""

from dataclasses import replace

from compiler.ir.nest import Nest
from grammars.languages.expr import variables
from grammars.languages.program import Block, Let, Loop, Statement


def _pruned(block: Block) -> tuple[Block, set[str]]:
    """The block without dead bindings, and the names that it takes from outside."""
    kept: list[Statement] = []
    live: set[str] = set()
    for statement in reversed(block):
        if isinstance(statement, Let):
            if statement.name not in live:
                continue
            live.remove(statement.name)
        for field, inner in statement.blocks.items():
            body, needs = _pruned(inner)
            live |= needs - ({statement.name} if isinstance(statement, Loop) else set())
            statement = replace(statement, **{field: body})  # type: ignore[arg-type]
        live |= variables(*statement.expressions)
        kept.append(statement)
    return tuple(reversed(kept)), live


def prune(nest: Nest) -> Nest:
    return replace(nest, body=_pruned(nest.body)[0])
