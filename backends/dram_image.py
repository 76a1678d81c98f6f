"""`dram.bin`: the constant operands of each layer in turn, as little-endian words."""

from collections.abc import Iterator

import numpy as np

from compiler.ir.layers import Layer
from compiler.ir.numerics import Numerics
from compiler.ir.operator import FILTERS
from grammars.tooling.arrays import Array


def layer_image(layer: Layer, numerics: Numerics, transposed: bool) -> Iterator[Array]:
    """Of a constant that the layer reads only the start of, only that is stored."""
    words = layer.operator.words(layer.values, numerics)
    for role, use in layer.uses.items():
        if not use.tensor:
            stored = words[role][:, :, 0, 0].T if transposed and role == FILTERS else words[role]
            yield np.ascontiguousarray(stored, "<i2").ravel()[: use.words]
