"""Ranking a table's candidates without sorting them all."""

import numpy as np
import pytest

from compiler.mapping.best.offers import _least


@pytest.mark.parametrize("count", [1, 7, 300])
def test_the_least_values_come_in_the_order_of_a_stable_sort(count):
    rng = np.random.default_rng(count)
    for size in (1, 7, 8, 900):
        values = rng.choice([*range(12), np.inf], size)

        assert _least(values, count).tolist() == np.argsort(values, kind="stable")[:count].tolist()
