"""What `verify` finds."""

from dataclasses import asdict, dataclass
from typing import Any

from grammars.bundle.results import Performance


@dataclass(frozen=True)
class LayerCheck:
    name: str
    mismatches: int  # words that differ from the integer reference
    error: float | None  # relative L2 distance from the float model
    saturations: int


@dataclass(frozen=True)
class Verification:
    failures: tuple[str, ...]
    layers: tuple[LayerCheck, ...]
    output_errors: dict[str, float | None]  # None for indices, and where the shapes differ
    seeded_weights: bool
    predicted: Performance
    measured: Performance

    @property
    def passed(self) -> bool:
        return not self.failures

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"passed": self.passed, **asdict(self)}
