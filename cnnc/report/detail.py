"""What the report shows of one chosen step: the mesh, the SRAM and the program."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from backends.mapping_file import Box, LayerMapping
from cnnc.figures import brief
from cnnc.report.subject import Studied
from grammars.errors import BundleError
from grammars.tooling import units
from grammars.tooling.files import read_text
from runtime_sim.monitors import MeasuredLayer
from runtime_sim.step import configs_of

_SIDES = {"east": (1, 0), "west": (-1, 0), "north": (0, -1), "south": (0, 1)}
_AXES = {"images": "n", "groups": "g", "out_channels": "c", "rows": "y", "columns": "x"}
_LINES_IN_A_CELL = 3


@dataclass(frozen=True)
class Cell:
    x: int
    y: int
    title: str
    lines: list[str]
    busy: float | None  # None for a position that takes no part
    tooltip: str = ""
    is_dram: bool = False


@dataclass(frozen=True)
class Link:
    """Into the router at (x, y), from the neighbour at (x + dx, y + dy)."""

    x: int
    y: int
    dx: int
    dy: int
    load: float
    stall_cycles: int


@dataclass(frozen=True)
class Detail:
    layer: MeasuredLayer
    entry: LayerMapping
    cells: list[Cell]
    links: list[Link]
    programs: dict[str, str]
    runs: int  # one for each part of the batch; the slices and programs are the first's
    regions: list[tuple[str, int, int]]  # of a core's SRAM, in order: what, from where, to where


def _range_text(begin: int, end: int) -> str:
    return f"{begin}-{end - 1}" if end - begin > 1 else str(begin)


def _slice_lines(boxes: list[Box], every: tuple[Box, ...]) -> list[str]:
    """The ranges along the axes on which cores differ."""
    axes = [axis for axis in _AXES if len({getattr(box, axis) for box in every}) > 1]
    ranges = [
        [f"{_AXES[axis]} {_range_text(*getattr(box, axis))}" for axis in axes] for box in boxes
    ]
    return (
        (ranges[0] or ["everything"]) if len(ranges) == 1 else [" ".join(words) for words in ranges]
    )


def _dram_cells(layer: MeasuredLayer) -> list[Cell]:
    ports = layer.monitors.dram_ports
    return [
        Cell(
            *port.position,
            f"DRAM {number}" if len(ports) > 1 else "DRAM",
            [f"bus {port.busy:.0%} busy", f"{units.count(port.loads + port.stores)} words"],
            port.busy,
            f"{port.loads:,} words loaded, {port.stores:,} stored",
            is_dram=True,
        )
        for number, port in enumerate(ports)
    ]


def _role_text(role: str) -> str:
    """A buffer by its name in the program, with what that name stands for."""
    if role.startswith("tensor "):
        return f"kept: {brief(role.removeprefix('tensor '))}"
    if role.endswith("_early"):
        return f"{role} ({'for the next step' if role.startswith('next_') else 'prefetched'})"
    return role


def _cells(run: Studied, layer: MeasuredLayer, entry: LayerMapping) -> list[Cell]:
    target, cycles = run.target, max(layer.cycles, 1)
    monitors = {core.position: core for core in layer.monitors.cores}
    cells = [Cell(*target.mesh.master, "master", [], None), *_dram_cells(layer)]
    for index, position in enumerate(target.core_positions):
        if (core := monitors.get(position)) is None:
            cells.append(Cell(*position, f"core {index}", [], None))
            continue
        lines = _slice_lines([box for box in entry.boxes if box.core == index], entry.boxes) or [
            "holds data"
        ]
        shown = lines if len(lines) <= _LINES_IN_A_CELL else [*lines[: _LINES_IN_A_CELL - 1], "..."]
        tooltip = (
            f"{core.computing:,} cycles computing, {core.waiting:,} waiting, {core.idle:,} idle\n"
            + "\n".join(lines)
        )
        share = core.computing / cycles
        cells.append(Cell(*position, f"core {index}: {share:.0%}", shown, share, tooltip))
    return cells


def details(run: Studied) -> list[Detail]:
    contents, found = run.contents, []
    runs = Counter(step.name for step in contents.manifest.mesh_steps)
    for step, layer, entry in zip(
        contents.manifest.rows, run.layers, run.mapping.layers, strict=True
    ):
        noc_cycles = max(layer.cycles, 1) * run.target.clock_ratio
        ports = (port for port in layer.monitors.ports if port.port in _SIDES)
        links = [
            Link(*port.router, *_SIDES[port.port], port.flits / noc_cycles, port.stall_cycles)
            for port in ports
        ]
        files = dict.fromkeys(
            Path(contents.programs[config.program].file) for config in configs_of(contents, step)
        )
        programs = {file.name: read_text(file, BundleError) for file in files}
        regions = [(_role_text(name), *span) for name, span in entry.sram.items()]
        regions.sort(key=lambda region: region[1:])
        cells = _cells(run, layer, entry)
        found.append(Detail(layer, entry, cells, links, programs, runs[step.name], regions))
    return found
