"""Gives a nest's buffers their SRAM addresses, one after another."""

from dataclasses import replace
from itertools import accumulate

from compiler.ir.nest import Nest
from grammars.languages.program import Let


def allocate(nest: Nest, base: int) -> Nest:
    addresses = accumulate(nest.buffers.values(), initial=base)
    bindings = (Let(name, address) for name, address in zip(nest.buffers, addresses, strict=False))
    return replace(nest, body=(*bindings, *nest.body), buffers={})
