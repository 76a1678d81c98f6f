"""One point's work. A job carries all that it needs, so a worker reads none of the user's files."""

import hashlib
import json
import logging
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version

from pydantic import Field

from backends.mapping_file import LayerMapping
from cnnc.sweep.measure import Model, measure
from compiler.mapping.goal import Goal
from grammars.bundle.results import LayerResult, Total
from grammars.errors import CnncError
from grammars.target.file import as_released
from grammars.target.machine import Target
from grammars.tooling.files import Schema

FORMAT_VERSION = 2  # prices follow the core, and the total has more fields


class LayerRow(Schema):
    layer: str
    macs: int
    active_cores: int
    cycles: int
    seconds: float
    dram_words: int
    energy_pj: float
    bound_cycles: int
    ideal_noc_cycles: float | None  # of the paper's mapping, if the NoC cost nothing
    limit: str


class Outcome(Schema):
    """What is stored for a point."""

    format_version: int = Field(FORMAT_VERSION, le=FORMAT_VERSION)
    cnnc_version: str = Field(default_factory=lambda: version("cnnc"))
    error: str = ""
    total: Total | None = None
    layers: tuple[LayerRow, ...] = ()


@dataclass(frozen=True)
class Job:
    model: Model
    target: Target
    goal: Goal
    conv_only: bool
    simulates: bool

    @cached_property
    def key(self) -> str:
        """Fields that format 1 lacked count only where they are used, so that its keys hold."""
        unused = {"numbering"} if self.target.mesh.numbering == "auto" else set()
        inputs = [
            self.model.digest,
            as_released(self.target)
            or self.target.model_dump(exclude={"area": True, "mesh": unused}),
            self.goal.strategy,
            self.goal.objective,
        ]
        return hashlib.sha256(
            json.dumps([*inputs, self.conv_only, self.simulates], sort_keys=True).encode()
        ).hexdigest()[:16]


def _row(layer: LayerResult, entry: LayerMapping, target: Target) -> LayerRow:
    transfers = layer.dram_words / target.dram_words_per_cycle
    return LayerRow(
        layer=layer.name,
        seconds=target.seconds(layer.cycles),
        bound_cycles=entry.bound.cycles,
        ideal_noc_cycles=max(entry.paper_cost.compute_cycles, transfers)
        if entry.paper_cost
        else None,
        limit=entry.limit,
        **{
            name: getattr(layer, name)
            for name in ("macs", "active_cores", "cycles", "dram_words", "energy_pj")
        },
    )


def evaluate(job: Job) -> Outcome:
    """What a worker runs."""
    logging.getLogger("cnnc").setLevel(logging.ERROR)
    try:
        performance, mapping = measure(
            job.model, job.target, job.goal, job.conv_only, job.simulates
        )
    except CnncError as error:
        return Outcome(error=error.message)
    pairs = zip(performance.layers, mapping.layers, strict=True)
    return Outcome(total=performance.total, layers=tuple(_row(*pair, job.target) for pair in pairs))
