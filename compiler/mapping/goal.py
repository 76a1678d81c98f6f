"""What the user asks of a mapping."""

from dataclasses import dataclass
from enum import StrEnum
from math import inf

from grammars.errors import InputError


class Strategy(StrEnum):
    BEST = "best"
    PAPER = "paper"


class Objective(StrEnum):
    MIN_COMP = "min-comp"
    MIN_DRAM = "min-dram"
    MIN_ENERGY = "min-energy"
    MIN_EDP = "min-edp"


@dataclass(frozen=True)
class Goal:
    strategy: Strategy = Strategy.BEST
    objective: Objective = Objective.MIN_COMP
    max_seconds: float | None = None
    max_energy_pj: float | None = None

    def __post_init__(self) -> None:
        for budget in (self.max_seconds, self.max_energy_pj):
            if budget is not None and not 0 < budget < inf:
                raise InputError(f"a budget must be a positive number, not {budget}")

    @property
    def has_budget(self) -> bool:
        return self.max_seconds is not None or self.max_energy_pj is not None
