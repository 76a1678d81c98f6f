"""Each layer's figures beside its bound, as the terminal table and the report show them."""

from dataclasses import dataclass

from backends.mapping_file import LayerMapping, MappingFile
from cnnc import units
from grammars.results import LayerResult, Performance
from grammars.target import Target

HEADINGS = ("layer", "shape", "cores", "time", "bound", "ratio", "MAC", "DRAM", "energy", "limit")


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

    def cells(self, target: Target) -> tuple[str, ...]:
        """The text under each of `HEADINGS`."""
        peak = target.mac_units * max(self.cycles, 1)
        bound, ratio = "", ""
        if self.bound_cycles is not None:
            bound = units.duration(target.seconds(self.bound_cycles))
            times = self.cycles / max(self.bound_cycles, 1)
            bound, ratio = (
                (bound, f"{times:.{2 if times < 10 else 0}f}") if self.bound_cycles else ("-", "-")
            )
        figures = (
            f"{self.macs / peak:.0%}",
            units.count(self.dram_words),
            units.energy(self.energy_pj),
        )
        return (
            self.name,
            self.shape,
            self.cores,
            units.duration(target.seconds(self.cycles)),
            bound,
            ratio,
            *figures,
            self.limit,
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
    layers, total = (
        [_row(layer, entries.get(layer.name)) for layer in performance.layers],
        performance.total,
    )
    bound = sum(row.bound_cycles or 0 for row in layers) if mapping else None
    return [
        *layers,
        Row(
            "total", "", "", total.macs, total.cycles, bound, total.dram_words, total.energy_pj, ""
        ),
    ]
