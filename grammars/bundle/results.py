"""The figures that the compiler predicts and the simulator measures, in one shape."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from grammars.bundle.floor import floor_of
from grammars.bundle.manifest import Manifest, MeshStep
from grammars.target.energy import Activity, Energy, energy_of
from grammars.target.machine import Target

_COUNTS = ("macs", "cycles", "dram_words", "energy_pj")
_SPLITS = ("energy", "dram_words_by", "compute_cycles")


@dataclass(frozen=True)
class DramWords:
    weights: int = 0
    inputs: int = 0
    outputs: int = 0
    partial_sums: int = 0


@dataclass(frozen=True)
class ComputeCycles:
    """Core cycles spent in arithmetic instructions, and so not in waiting."""

    all_cores: int = 0
    busiest_core: int = 0


def _added(a: Any, b: Any) -> Any:
    return type(a)(*(x + y for x, y in zip(vars(a).values(), vars(b).values(), strict=True)))


@dataclass(frozen=True)
class LayerResult:
    name: str
    nodes: tuple[str, ...]
    macs: int  # the model's useful MACs
    active_cores: int
    cycles: int  # of the core clock
    dram_words: int  # loads plus stores
    energy_pj: float
    energy: Energy
    dram_words_by: DramWords = field(default=DramWords(), kw_only=True)
    compute_cycles: ComputeCycles = field(default=ComputeCycles(), kw_only=True)

    def plus(self, later: Self) -> Self:
        """With the same step's run on another part of the batch."""
        sums = {name: getattr(self, name) + getattr(later, name) for name in _COUNTS}
        parts = {name: _added(getattr(self, name), getattr(later, name)) for name in _SPLITS}
        return replace(
            self, active_cores=max(self.active_cores, later.active_cores), **sums, **parts
        )

    @staticmethod
    def of(step: MeshStep, activity: Activity, target: Target) -> "LayerResult":
        energy = energy_of(activity, target)
        return LayerResult(
            name=step.name,
            nodes=step.nodes,
            macs=max(activity.macs - step.zero_macs, 0),
            active_cores=activity.active_cores,
            cycles=activity.cycles,
            dram_words=activity.dram_loads + activity.dram_stores,
            energy_pj=energy.total,
            energy=energy,
        )


@dataclass(frozen=True)
class Total:
    """The sum over the layers on the mesh. Host steps are not timed."""

    macs: int
    cycles: int
    seconds: float
    dram_words: int
    energy_pj: float
    floor_cycles: int | None = None  # that no mapping can beat; None for only some of the layers
    host_words: int | None = None  # that host steps read from DRAM and write to it
    host_trips: int | None = None  # from the mesh to the host and back


@dataclass(frozen=True)
class Performance:
    """Time, traffic and energy of a network, predicted or measured."""

    layers: tuple[LayerResult, ...]
    total: Total
    host_nodes: tuple[str, ...]

    @staticmethod
    def of(runs: Sequence[LayerResult], manifest: Manifest) -> "Performance":
        """The runs of one step, on the parts of a batch, make one row."""
        rows: dict[str, LayerResult] = {}
        for run in runs:
            rows[run.name] = rows[run.name].plus(run) if run.name in rows else run
        layers = list(rows.values())
        cycles, macs = sum(layer.cycles for layer in layers), sum(layer.macs for layer in layers)
        floor = floor_of(macs, manifest.unavoidable, manifest.target)
        total = Total(
            macs=macs,
            floor_cycles=floor.cycles if len(layers) == len(manifest.rows) else None,
            host_words=manifest.host_words,
            host_trips=len(manifest.trips),
            cycles=cycles,
            seconds=manifest.target.seconds(cycles),
            dram_words=sum(layer.dram_words for layer in layers),
            energy_pj=sum(layer.energy_pj for layer in layers),
        )
        return Performance(tuple(layers), total, tuple(node.name for node in manifest.host_nodes))

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)
