"""Figures and names that several commands print alike."""

from dataclasses import asdict
from itertools import pairwise
from typing import Any

from grammars.bundle.results import Total
from grammars.target.area import area_of
from grammars.target.file import changed_settings
from grammars.target.machine import Target
from grammars.tooling import units


def area_json(target: Target) -> dict[str, Any]:
    area = area_of(target)
    return {"area_mm2": area.total, "area_mm2_by": asdict(area)}


def area_text(target: Target) -> str:
    area = area_of(target)
    return (
        f"{units.area(area.total)}: SRAM {area.sram:.2f}, MAC arrays {area.mac:.2f}, "
        f"routers {area.routers:.2f}, DRAM interfaces {area.dram:.2f}"
    )


def hardware_settings(target: Target) -> list[str]:
    """What differs from the preset, but for the cores' numbering, which the compiler sets."""
    return [each for each in changed_settings(target) if not each.startswith("mesh.numbering=")]


def over_floor(total: Total) -> float | None:
    """None for a part of a network, and for figures that were stored without a floor."""
    return total.cycles / total.floor_cycles if total.floor_cycles else None


def incomplete(host_trips: int) -> str:
    """For where only the totals are at hand. Empty without a trip."""
    times = "once" if host_trips == 1 else f"{host_trips} times"
    return (
        f"The totals are incomplete: the network goes to the host and back {times}, which is not "
        "timed. Compiling it names the nodes."
    ) * bool(host_trips)


def brief(name: str) -> str:
    """A node's name without what PyTorch repeats: `/a/a.1/b/Conv` becomes `a.1/b/Conv`."""
    root, *parts = name.split("/")
    if root or len(parts) < 2:
        return name
    kept = (part for part, inner in pairwise(parts) if not inner.startswith(f"{part}."))
    return "/".join((*kept, parts[-1]))
