"""A thin layer over PuLP and HiGHS that hides the differences between PuLP 3 and 4."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

import highspy
import pulp

from grammars.errors import CnncError
from grammars.tooling.parallel import in_threads

Variable = Any
Linear = Any

_PROMISING = 0.2  # of the gap: the largest reduced cost
_Status = highspy.HighsModelStatus
_NO_SOLUTION = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)  # binaries are bounded


def _solver_error(cause: str) -> CnncError:
    return CnncError(
        f"the solver HiGHS failed ({cause}); a mapping may well exist",
        "try again, or upgrade it: pip install --upgrade highspy pulp",
    )


def dot(weights: Iterable[float], variables: Iterable[Variable]) -> Linear:
    return pulp.lpSum(float(weight) * x for weight, x in zip(weights, variables, strict=True))


def total(variables: Iterable[Variable]) -> Linear:
    return pulp.lpSum(variables)


class Milp:
    def __init__(self) -> None:
        self._problem = pulp.LpProblem("mapping", pulp.LpMinimize)
        self._numbers = count()
        self._binaries: list[Variable] = []

    def binaries(self, how_many: int) -> list[Variable]:
        names = (f"x{next(self._numbers):07}" for _ in range(how_many))
        added = [self._problem.add_variable(name, 0, 1, "Integer") for name in names]
        self._binaries += added
        return added

    def amount(self) -> Variable:
        """Any number from 0 up."""
        return self._problem.add_variable(f"x{next(self._numbers):07}", 0)

    def one_of(self, how_many: int) -> list[Variable]:
        variables = self.binaries(how_many)
        self.require(total(variables) == 1)
        return variables

    def require(self, constraint: Any) -> None:
        self._problem.addConstraint(constraint)

    def minimise(self, objective: Linear, gap: float = 0.0) -> bool:
        """Whether there is a solution."""
        self._problem.setObjective(objective)
        return self._solve(gapRel=gap)

    def minimise_roughly(self, objective: Linear, gap: float) -> bool:
        """Much faster: at first only among the binaries that the relaxation finds promising."""
        self._problem.setObjective(objective)
        if not self._solve(mip=False):
            return False
        limit = _PROMISING * gap * objective.value()
        poor = [each for each in self._binaries if (each.dj or 0) > limit]
        for allowed in (0, 1):
            for each in poor:
                each.upBound = allowed
            if self._solve(gapRel=gap):
                return True
        return False

    def _solve(self, **options: float) -> bool:
        """One thread and no time limit make it repeatable.

        HiGHS fixes a thread count for each thread that calls it, and refuses any other later.
        Solving in a new thread keeps ours apart from whatever else in the process uses HiGHS.
        """
        try:
            in_threads(self._problem.solve, [pulp.HiGHS(msg=False, threads=1, **options)], 1)
        except (IndexError, pulp.PulpSolverError) as cause:  # PuLP reads values that are not there
            raise _solver_error(f"{type(cause).__name__}: {cause}") from None
        status = self._problem.solverModel.getModelStatus()
        if status not in (_Status.kOptimal, *_NO_SOLUTION):
            raise _solver_error(self._problem.solverModel.modelStatusToString(status))
        return bool(status == _Status.kOptimal)


def chosen(variables: Sequence[Variable]) -> list[int]:
    """The positions of the binaries that are set."""
    return [position for position, variable in enumerate(variables) if variable.value() > 0.5]
