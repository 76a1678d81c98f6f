"""Gives a nest's buffers their SRAM addresses, one after another."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate

from compiler.ir.nest import Nest
from grammars.languages.program import Let


def allocate(nest: Nest, base: int, fixed: Mapping[str, int] | None = None) -> Nest:
    """`fixed` has the values of other names, such as buffers that outlive the step."""
    addresses = dict(
        zip(nest.buffers, accumulate(nest.buffers.values(), initial=base), strict=False)
    )
    bindings = (Let(*binding) for binding in (addresses | dict(fixed or {})).items())
    return replace(nest, body=(*bindings, *nest.body), buffers={})
