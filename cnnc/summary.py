"""Each layer's figures beside its bound, as the terminal table and the report show them."""

from dataclasses import dataclass
from typing import NamedTuple

from backends.mapping_file import LayerMapping, MappingFile
from grammars.bundle.results import LayerResult, Performance
from grammars.target.machine import Target
from grammars.tooling import units


class Cells(NamedTuple):
    """A row as text. The fields' names are the table's headings."""

    layer: str
    shape: str
    cores: str
    time: str
    bound: str
    ratio: str
    MAC: str
    DRAM: str
    energy: str
    limit: str


@dataclass(frozen=True)
class Row:
    name: str
    shape: str
    cores: str
    macs: int
    cycles: int
    bound_cycles: int | None
    dram_words: int
    energy_pj: float
    limit: str

    def cells(self, target: Target) -> Cells:
        bound, times = self.bound_cycles, self.cycles / (self.bound_cycles or 1)
        return Cells(
            layer=self.name,
            shape=self.shape,
            cores=self.cores,
            time=units.duration(target.seconds(self.cycles)),
            bound=units.duration(target.seconds(bound)) if bound else "-",
            ratio=f"{times:.{2 if times < 10 else 0}f}" if bound else "-",
            MAC=f"{self.macs / target.mac_units / max(self.cycles, 1):.0%}",
            DRAM=units.count(self.dram_words),
            energy=units.energy(self.energy_pj),
            limit=self.limit,
        )


def _row(layer: LayerResult, entry: LayerMapping | None) -> Row:
    return Row(
        name=layer.name,
        shape=entry.shape if entry else "",
        cores=str(layer.active_cores),
        macs=layer.macs,
        cycles=layer.cycles,
        bound_cycles=entry.bound.cycles if entry else None,
        dram_words=layer.dram_words,
        energy_pj=layer.energy_pj,
        limit=entry.limit if entry else "",
    )


def rows(performance: Performance, mapping: MappingFile | None) -> list[Row]:
    """One for each layer, and then the total."""
    entries = {entry.name: entry for entry in mapping.layers} if mapping else {}
    layers = [_row(layer, entries.get(layer.name)) for layer in performance.layers]
    total = performance.total
    bound = sum(row.bound_cycles or 0 for row in layers) if mapping else None
    return [
        *layers,
        Row(
            "total", "", "", total.macs, total.cycles, bound, total.dram_words, total.energy_pj, ""
        ),
    ]
