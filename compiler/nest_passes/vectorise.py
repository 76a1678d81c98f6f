"""Turns the arithmetic on a tile into its operator's instructions."""

from compiler.ir.builder import expand
from compiler.ir.nest import Compute, Nest
from grammars.target.machine import Core


def vectorise(nest: Nest, core: Core) -> Nest:
    return expand(nest, Compute, lambda b, tile: tile.operator.write(b, tile, core))
