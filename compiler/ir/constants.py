"""Weights that remember how they were made from the model's own tensors.

A bundle of a model without weight data stores these recipes, so that `verify` can make every
layer's weights from seeded ones without asking how the compiler would fold them today.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from grammars.tooling.arrays import Array

# [step, its plain arguments, the recipes of its operands...], as JSON holds it.
Recipe: TypeAlias = list[Any]


def _spaced(array: Array, axis: int, step: int) -> Array:
    """With `step - 1` zeros between neighbours along an axis."""
    gaps = np.repeat(np.arange(1, array.shape[axis]), step - 1)
    return np.insert(array, gaps, 0, axis)


def _scattered(array: Array, axis: int, indices: list[int], size: int) -> Array:
    """The reverse of `take`. Entries with the same index add up."""
    rows = np.moveaxis(array, axis, 0)
    result = np.zeros((size, *rows.shape[1:]), array.dtype)
    np.add.at(result, indices, rows)
    return np.moveaxis(result, 0, axis)


_STEPS: dict[str, Callable[..., Any]] = {
    "values": np.array,
    "full": lambda shape, value: np.broadcast_to(np.float64(value), shape),
    "double": lambda array: array.astype(np.float64),
    "reshape": np.reshape,
    "transpose": np.transpose,
    "broadcast": np.broadcast_to,
    "diag": np.diag,
    "flip": np.flip,
    "take": np.take,
    "space": _spaced,
    "scatter": _scattered,
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True, eq=False)
class Constant:
    value: Array
    recipe: Recipe

    @staticmethod
    def made(step: str, *operands: "Constant", using: tuple[Any, ...] = ()) -> "Constant":
        with np.errstate(all="ignore"):
            value = np.asarray(_STEPS[step](*(operand.value for operand in operands), *using))
        return Constant(value, [step, using, *(operand.recipe for operand in operands)])

    @staticmethod
    def full(value: float, *shape: int) -> "Constant":
        return Constant.made("full", using=(shape, value))

    def then(self, step: str, *arguments: Any) -> "Constant":
        return Constant.made(step, self, using=arguments)

    def __add__(self, other: "Constant") -> "Constant":
        return Constant.made("add", self, other)

    def __sub__(self, other: "Constant") -> "Constant":
        return Constant.made("subtract", self, other)

    def __mul__(self, other: "Constant") -> "Constant":
        return Constant.made("multiply", self, other)

    def __truediv__(self, other: "Constant") -> "Constant":
        return Constant.made("divide", self, other)


def follow(recipe: Recipe, from_model: Callable[..., Constant]) -> Constant:
    """What a recipe makes. `from_model` does the steps that need the model."""
    step, arguments, *operands = recipe
    if step not in _STEPS:
        return from_model(step, *arguments)
    return Constant.made(step, *(follow(each, from_model) for each in operands), using=arguments)
