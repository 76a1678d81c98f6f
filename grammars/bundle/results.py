"""The figures that the compiler predicts and the simulator measures, in one shape."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from grammars.bundle.manifest import Manifest, MeshStep
from grammars.target.energy import Activity, Energy, energy_of
from grammars.target.machine import Target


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


@dataclass(frozen=True)
class Performance:
    """Time, traffic and energy of a network, predicted or measured."""

    layers: tuple[LayerResult, ...]
    total: Total
    host_nodes: tuple[str, ...]

    @staticmethod
    def of(layers: Sequence[LayerResult], manifest: Manifest) -> "Performance":
        cycles = sum(layer.cycles for layer in layers)
        total = Total(
            macs=sum(layer.macs for layer in layers),
            cycles=cycles,
            seconds=manifest.target.seconds(cycles),
            dram_words=sum(layer.dram_words for layer in layers),
            energy_pj=sum(layer.energy_pj for layer in layers),
        )
        return Performance(tuple(layers), total, tuple(node.name for node in manifest.host_nodes))

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)
