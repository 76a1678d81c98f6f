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


def floor_cycles(total: Total) -> int | None:
    """None for figures that were stored without it."""
    return getattr(total, "floor_cycles", None) or None


def over_floor(total: Total) -> float | None:
    floor = floor_cycles(total)
    return total.cycles / floor if floor else None
