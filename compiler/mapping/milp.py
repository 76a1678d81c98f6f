"""A thin layer over PuLP and HiGHS that hides the differences between PuLP 3 and 4."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

import highspy
import pulp

Variable = Any
Linear = Any


def dot(weights: Iterable[float], variables: Iterable[Variable]) -> Linear:
    return pulp.lpSum(float(weight) * x for weight, x in zip(weights, variables, strict=True))


def total(variables: Iterable[Variable]) -> Linear:
    return pulp.lpSum(variables)


class Milp:
    def __init__(self) -> None:
        self._problem = pulp.LpProblem("mapping", pulp.LpMinimize)
        self._numbers = count()

    def binaries(self, how_many: int) -> list[Variable]:
        names = (f"x{next(self._numbers):07}" for _ in range(how_many))
        return [self._problem.add_variable(name, 0, 1, "Integer") for name in names]

    def one_of(self, how_many: int) -> list[Variable]:
        variables = self.binaries(how_many)
        self.require(total(variables) == 1)
        return variables

    def require(self, constraint: Any) -> None:
        self._problem.addConstraint(constraint)

    def minimise(self, objective: Linear, gap: float = 0.0) -> bool:
        """Whether there is a solution. One thread and no time limit make it repeatable."""
        self._problem.setObjective(objective)
        self._problem.solve(pulp.HiGHS(msg=False, gapRel=gap, threads=1))
        status = self._problem.solverModel.getModelStatus()
        return bool(status == highspy.HighsModelStatus.kOptimal)


def chosen(variables: Sequence[Variable]) -> list[int]:
    """The positions of the binaries that are set."""
    return [position for position, variable in enumerate(variables) if variable.value() > 0.5]
