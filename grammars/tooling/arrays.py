"""Names for NumPy arrays."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Arrays: TypeAlias = Mapping[str, Array]


def distinct(array: Array) -> Array:
    """An array without the copies that broadcasting made."""
    return array[(..., *(slice(None) if stride else slice(1) for stride in array.strides))]
