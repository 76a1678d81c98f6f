"""A network's figures in rows and sentences, as the terminal and the report both show them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from backends.mapping_file import LayerMapping, MappingFile
from cnnc.causes import Cause, Split, StepSplit, split_of
from cnnc.figures import brief, over_floor
from grammars.bundle.floor import floor_of
from grammars.bundle.manifest import Manifest
from grammars.bundle.results import LayerResult, Performance, Total
from grammars.tooling import units

CAUSES_TOLD = 3
_NAMES_TOLD = 3
_NEAR_FLOOR = 0.1  # a step that is less than this above its share of the floor has no cause to name

LABELS = {
    Cause.IMBALANCE: "imbalance",
    Cause.FEATURE_MAPS: "feature maps",
    Cause.RELOADS: "reloads",
    Cause.PARTIAL_SUMS: "partial sums",
    Cause.IDLE_LANES: "idle lanes",
    Cause.IDLE_CORES: "idle cores",
    Cause.WAITING: "waiting",
}
_STORIES = {
    Cause.FEATURE_MAPS: "Feature maps go through DRAM between steps ({words} words)",
    Cause.RELOADS: "Words are loaded from DRAM more than once ({words} extra)",
    Cause.PARTIAL_SUMS: "Partial sums spill to DRAM and come back ({words} words)",
    Cause.IDLE_LANES: "MAC lanes idle, repeat MACs or do other work while cores compute",
    Cause.IDLE_CORES: "Cores have no work, or less than the busiest",
    Cause.WAITING: "Cores wait for transfers and for each other, with the DRAM not fully used",
}
_IMBALANCE_STORIES = {  # by whether MACs set the floor
    True: "In steps with few MACs for each word, the MAC units rest while weights or inputs load",
    False: "In steps with many MACs for each weight, the DRAM rests while the cores compute",
}


class Cells(NamedTuple):
    """A row as text. The fields' names are the table's headings."""

    layer: str
    shape: str
    cores: str
    time: str
    MAC: str
    DRAM: str
    energy: str
    limit: str
    cause: str


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str], most: int) -> str:
    more = [f"{len(names) - most} more"] * (len(names) > most)
    *first, last = *names[:most], *more
    return f"{', '.join(first)} and {last}" if first else last


def _verdict(step: StepSplit) -> str:
    if sum(step.cycles.values()) <= _NEAR_FLOOR * step.floor_cycles:
        return "near floor"
    return LABELS[max(Cause, key=step.cycles.__getitem__)]


@dataclass(frozen=True)
class Summary:
    performance: Performance
    manifest: Manifest
    mapping: MappingFile | None  # without it there are no shapes, limits or causes

    @cached_property
    def split(self) -> Split | None:
        return split_of(self.performance, self.manifest, self.mapping)

    def duration(self, cycles: float) -> str:
        return units.duration(self.manifest.target.seconds(cycles))

    def _cells(
        self, name: str, figures: LayerResult | Total, entry: LayerMapping | None = None
    ) -> Cells:
        return Cells(
            layer=name,
            shape=entry.shape if entry else "",
            cores=str(figures.active_cores) if isinstance(figures, LayerResult) else "",
            time=self.duration(figures.cycles),
            MAC=f"{figures.macs / self.manifest.target.mac_units / max(figures.cycles, 1):.0%}",
            DRAM=units.count(figures.dram_words),
            energy=units.energy(figures.energy_pj),
            limit=entry.limit if entry else "",
            cause="",
        )

    @cached_property
    def rows(self) -> list[Cells]:
        entries = {entry.name: entry for entry in self.mapping.layers} if self.mapping else {}
        causes = {step.name: _verdict(step) for step in self.split.steps} if self.split else {}
        return [
            self._cells(brief(layer.name), layer, entries.get(layer.name))._replace(
                cause=causes.get(layer.name, "")
            )
            for layer in self.performance.layers
        ]

    @property
    def total_row(self) -> Cells:
        total = self.performance.total
        return self._cells("total (incomplete)" if total.host_trips else "total", total)

    def slowest_rows(self, count: int) -> list[Cells]:
        """Slowest first, and then all the others in one row."""
        ranked = sorted(
            zip(self.performance.layers, self.rows, strict=True), key=lambda pair: -pair[0].cycles
        )
        others = Performance.of([layer for layer, _ in ranked[count:]], self.manifest)
        rest = self._cells(plural(len(others.layers), "other step"), others.total)
        return [*(row for _, row in ranked[:count]), rest]

    @property
    def floor_reason(self) -> str:
        manifest = self.manifest
        floor = floor_of(self.performance.total.macs, manifest.unavoidable, manifest.target)
        if floor.mac_cycles >= floor.dram_cycles:
            return "every MAC unit busy"
        return "the weights, inputs and outputs crossing the DRAM ports once"

    @property
    def headline(self) -> str:
        total, ratio = self.performance.total, over_floor(self.performance.total)
        figures = f"{self.duration(total.cycles)} and {units.energy(total.energy_pj)}"
        if not (ratio and total.floor_cycles):
            return f"{figures}."
        return (
            f"{figures}. The time is {ratio:.2f}x the floor of "
            f"{self.duration(total.floor_cycles)}, which is {self.floor_reason}."
        )

    @property
    def incomplete(self) -> str:
        """Why the total describes only a part of the network. Empty if it describes it all."""
        trips = self.manifest.trips
        if not trips:
            return ""
        counts = Counter((node.op, node.reason) for step in trips for node in step.nodes)
        kinds = [f"{count} {op} ({reason})" for (op, reason), count in counts.most_common()]
        return (
            f"The total is incomplete: the network makes {plural(len(trips), 'trip')} to the host "
            f"and back, for {listed(kinds, _NAMES_TOLD)}. The host's time and energy, and the "
            f"{units.count(self.manifest.host_words)} words that it moves, are not counted."
        )

    def story(self, cause: Cause) -> str:
        assert self.split
        if cause == Cause.IMBALANCE:
            return _IMBALANCE_STORIES[self.split.floor_is_macs]
        words = sum(step.traffic._asdict().get(cause, 0) for step in self.split.steps)
        return _STORIES[cause].format(words=units.count(words))

    def _sentence(self, cause: Cause, split: Split) -> str:
        cycles, culprits = split.cycles(cause), split.culprits(cause)
        names = listed([brief(step.name) for step in culprits[:_NAMES_TOLD]], _NAMES_TOLD)
        where = f"In {names}"
        if len(culprits) > _NAMES_TOLD:
            theirs = sum(step.cycles[cause] for step in culprits[:_NAMES_TOLD])
            where = f"Worst in {names} (together {theirs / cycles:.0%})"
        share = cycles / self.performance.total.cycles
        return f"{self.story(cause)}: {self.duration(cycles)}, {share:.0%} of the time. {where}."

    @property
    def sentences(self) -> list[str]:
        """The largest causes of the time above the floor."""
        split = self.split
        return [self._sentence(each, split) for each in split.ranked[:CAUSES_TOLD]] if split else []
