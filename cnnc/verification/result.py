"""What `verify` finds."""

from dataclasses import asdict, dataclass, field
from typing import Any

from grammars.bundle.results import Performance


@dataclass(frozen=True)
class LayerCheck:
    name: str
    mismatches: int  # words that differ from the integer reference
    error: float | None  # relative L2 distance from the float model
    saturations: int
    at_fault: str | None = None  # of the layers fused in it, the first whose words differ


@dataclass(frozen=True)
class Verification:
    failures: tuple[str, ...]
    layers: tuple[LayerCheck, ...]
    output_errors: dict[str, float | None]  # None for indices, and where the shapes differ
    seeded_weights: bool
    predicted: Performance
    measured: Performance
    reference: str = "ONNX Runtime"  # what `output_errors` are measured from
    int8_distances: dict[str, float | None] = field(default_factory=dict)  # from an int8 file
    notes: tuple[str, ...] = ()  # what was not checked, and why an int8 file differs

    @property
    def passed(self) -> bool:
        return not self.failures

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"passed": self.passed, **asdict(self)}
