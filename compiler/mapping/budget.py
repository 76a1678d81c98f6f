"""Saying that a budget cannot be met."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context

from compiler.mapping.goal import Goal
from compiler.prediction.predict import Prediction
from grammars.errors import MappingError
from grammars.target.energy import energy_of
from grammars.target.machine import Target
from grammars.tooling.units import PICOJOULES, SECONDS, unit_for

_ROUNDING_UP = Context(prec=5, rounding=ROUND_CEILING)  # so that the figure shown is reachable


def _asked(value: float, units: dict[str, float]) -> str:
    unit = unit_for(value, units)
    return f"{value / units[unit]:g}{unit}"


def _reachable(value: float, units: dict[str, float]) -> str:
    unit = unit_for(value, units)
    shown = _ROUNDING_UP.create_decimal(value / units[unit])
    if float(shown) * units[unit] < value:  # read back as a float, it would fall just short
        shown = _ROUNDING_UP.next_plus(shown)
    return f"{shown:f}{unit}"


def over_budget(goal: Goal, seconds: float, energy_pj: float) -> MappingError:
    """`seconds` and `energy_pj` are those of the mapping that comes closest."""
    if goal.max_seconds is not None and seconds > goal.max_seconds:
        asked, best = _asked(goal.max_seconds, SECONDS), _reachable(seconds, SECONDS)
        return MappingError(f"no mapping meets --max-latency {asked}: the best reachable is {best}")
    asked, best = _asked(goal.max_energy_pj or 0, PICOJOULES), _reachable(energy_pj, PICOJOULES)
    within = " within --max-latency" if goal.max_seconds is not None else ""
    return MappingError(
        f"no mapping meets --max-energy {asked}: the best reachable{within} is {best}"
    )


def check_budget(goal: Goal, predictions: Sequence[Prediction], target: Target) -> None:
    """For a strategy that budgets do not steer."""
    seconds = target.seconds(sum(prediction.activity.cycles for prediction in predictions))
    energy = sum(energy_of(prediction.activity, target).total for prediction in predictions)
    if seconds > (goal.max_seconds or seconds) or energy > (goal.max_energy_pj or energy):
        raise over_budget(goal, seconds, energy)
