"""Saying that a budget cannot be met."""

from decimal import ROUND_CEILING, Context

from compiler.mapping.goal import Goal
from grammars.errors import MappingError

_ROUNDING_UP = Context(prec=5, rounding=ROUND_CEILING)  # so that the figure shown is reachable


def over_budget(goal: Goal, seconds: float, energy_pj: float) -> MappingError:
    """`seconds` and `energy_pj` are those of the mapping that comes closest."""
    if goal.max_seconds is not None and seconds > goal.max_seconds:
        asked = f"{goal.max_seconds * 1e3:g}ms"
        best = f"{_ROUNDING_UP.create_decimal(seconds * 1e3):f}ms"
        return MappingError(f"no mapping meets --max-latency {asked}: the best reachable is {best}")
    asked = f"{(goal.max_energy_pj or 0) / 1e9:g}mJ"
    best = f"{_ROUNDING_UP.create_decimal(energy_pj / 1e9):f}mJ"
    within = " within --max-latency" if goal.max_seconds is not None else ""
    return MappingError(
        f"no mapping meets --max-energy {asked}: the best reachable{within} is {best}"
    )
