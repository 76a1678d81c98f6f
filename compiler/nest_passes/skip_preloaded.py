"""Drops the first loads of weights from DRAM, which the step before has made."""

from dataclasses import replace

from compiler.ir.nest import Nest, rewrite
from compiler.nest_passes.tiling.slice import early
from grammars.languages.expr import variables
from grammars.languages.program import Block, Instruction, Statement


def skip_preloaded(nest: Nest) -> Nest:
    """Later loads name both halves of their buffer. A first load names only the early one."""
    roles = [operand.role for operand in nest.work.operands if operand.is_weights]

    def rule(statement: Statement) -> Block | None:
        if not (isinstance(statement, Instruction) and statement.name == "dma_load"):
            return None
        names = variables(statement.operands["sram"])
        return () if any(early(role) in names and role not in names for role in roles) else None

    return replace(nest, body=rewrite(nest.body, rule))
