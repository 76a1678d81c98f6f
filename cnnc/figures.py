"""Figures that several commands print alike."""

from dataclasses import asdict
from typing import Any

from grammars.bundle.results import Total
from grammars.target.area import area_of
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


def over_floor(total: Total) -> float | None:
    """None for a part of a network, and for figures that were stored without a floor."""
    return total.cycles / total.floor_cycles if total.floor_cycles else None
