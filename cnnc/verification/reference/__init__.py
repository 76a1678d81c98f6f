"""Every layer, computed whole in NumPy as the instructions define it.

It shares no code with the simulator or with the operators that write the programs.
"""

from collections.abc import Callable

import numpy as np

from cnnc.verification.reference import filters, values, windows
from cnnc.verification.reference.arithmetic import Given, as_word, shifted
from grammars.tooling.arrays import Array

# What the accumulators hold before the last store.
SUMS: dict[str, Callable[[Given], Array]] = {
    "conv": filters.conv,
    "conv_transpose": filters.conv,
    "product": filters.product,
    "depthwise": filters.depthwise,
    "affine": filters.affine,
    "maxpool": windows.maxpool,
    "avgpool": windows.avgpool,
    "pad": windows.pad,
    "resize": windows.resize,
    "copy": values.copy,
    "leaky": values.leaky,
    "function": values.function,
    "binary": values.binary,
    "softmax": values.softmax,
    "layer_norm": values.layer_norm,
}


def expected_words(operator: str, given: Given) -> Array:
    """A layer's output, as [image, channel, row, column]."""
    numerics = given.numerics
    words = as_word(shifted(SUMS[operator](given), numerics["shift"]))
    return np.asarray(words.clip(numerics["low"], numerics["high"]), np.int16)
