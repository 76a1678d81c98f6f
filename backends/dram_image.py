"""`dram.bin`: each layer's filters and then its biases, as little-endian words."""

from collections.abc import Iterator

import numpy as np

from compiler.ir.layers import Weights
from compiler.ir.work import Layout
from compiler.network_passes.quantise import Numerics, weight_words
from grammars.tooling.arrays import Array


def layer_image(weights: Weights, numerics: Numerics, layout: Layout) -> Iterator[Array]:
    filters, biases = weight_words(weights, numerics)
    if layout == Layout.TRANSPOSED:
        filters = filters[:, :, 0, 0].T
    for words in (filters, biases):
        yield np.ascontiguousarray(words, "<i2").ravel()
