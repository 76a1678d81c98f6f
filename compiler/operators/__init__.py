"""One file for each family of operators.

A file has `TAKES`, a function for each type of ONNX node that adds the node's layers to a `Draft`
or raises `StaysOnHost` with the reason, and the `Operator` classes of those layers.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from importlib import import_module

from onnx import NodeProto

from compiler.ir.operator import Operator
from compiler.lowering.draft import Draft

Take = Callable[[NodeProto, Draft], None]

# In the order in which they are offered a node.
FAMILIES = (
    "conv",
    "conv_transpose",
    "matmul",
    "layer_norm",
    "softmax",
    "pool",
    "leaky",
    "function",
    "rescale",
    "binary",
    "resize",
    "rearrange",
    "concat",
    "gather",
    "pad",
)


@cache
def takers(op: str) -> list[Take]:
    tables = (import_module(f"{__name__}.{family}").TAKES for family in FAMILIES)
    return [table[op] for table in tables if op in table]


def _descendants(kind: type[Operator]) -> Iterator[type[Operator]]:
    for child in kind.__subclasses__():
        yield from (child, *_descendants(child))


@cache
def by_name() -> Mapping[str, type[Operator]]:
    """Every operator, by its name in a bundle."""
    takers("")
    return {kind.name: kind for kind in _descendants(Operator) if "name" in vars(kind)}  # type: ignore[type-abstract]
