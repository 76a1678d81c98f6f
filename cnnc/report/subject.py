"""A bundle with its simulated run: all that a report shows of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from backends.mapping_file import MappingFile, read_mapping
from cnnc.summary import Summary
from grammars.bundle.folder import Contents, read_bundle
from grammars.bundle.results import Performance
from grammars.target.machine import Target
from runtime_sim import timing
from runtime_sim.monitors import MeasuredLayer


@dataclass(frozen=True)
class Studied:
    label: str
    contents: Contents
    mapping: MappingFile
    measured: Performance

    @property
    def target(self) -> Target:
        return self.contents.manifest.target

    @property
    def layers(self) -> list[MeasuredLayer]:
        return [layer for layer in self.measured.layers if isinstance(layer, MeasuredLayer)]

    @cached_property
    def summary(self) -> Summary:
        return Summary(self.measured, self.contents.manifest, self.mapping)

    def milliseconds(self, cycles: float) -> float:
        return 1e3 * self.target.seconds(cycles)


def study(folder: Path, label: str, progress: Callable[[float], None]) -> Studied:
    contents = read_bundle(folder)
    mapping = read_mapping(folder, contents.manifest)
    return Studied(
        label,
        contents,
        mapping,
        timing.simulate(contents, contents.manifest.mesh_steps, progress=progress),
    )
