"""What `advise` finds."""

from dataclasses import asdict, dataclass
from typing import Any

NO_LOSS = 0.01  # the share of time, and of energy, that a change may add and count as free


@dataclass(frozen=True)
class Change:
    """A machine, and the predicted figures of the model compiled for it."""

    description: str
    set: tuple[str, ...]  # FIELD=VALUE: the caller's own overrides, and then the change's
    cycles: int
    seconds: float
    energy_pj: float
    area_mm2: float
    floor_cycles: int | None
    host_trips: int = 0


@dataclass(frozen=True)
class Skipped:
    description: str
    set: tuple[str, ...]
    reason: str


@dataclass(frozen=True)
class Advice:
    baseline: Change  # the target as it was given
    changes: tuple[Change, ...]  # fastest first
    removable: tuple[Change, ...]  # those that take hardware away at no loss, smallest first
    skipped: tuple[Skipped, ...]

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)
