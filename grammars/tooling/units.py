"""Quantities as people write and read them."""

import re
from contextlib import suppress

from grammars.errors import InputError

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
PICOJOULES = {"J": 1e12, "mJ": 1e9, "uJ": 1e6, "nJ": 1e3, "pJ": 1.0}
_COUNTS = {"G": 1e9, "M": 1e6, "k": 1e3, "": 1.0}


def unit_for(value: float, units: dict[str, float]) -> str:
    return next((name for name, size in units.items() if value >= 0.9995 * size), list(units)[-1])


def _scaled(value: float, units: dict[str, float]) -> str:
    unit = unit_for(value, units)
    return f"{value / units[unit]:{'.3g' if value / units[unit] < 999 else '.0f'}} {unit}".rstrip()


def duration(seconds: float) -> str:
    return _scaled(seconds, SECONDS)


def energy(picojoules: float) -> str:
    return _scaled(picojoules, PICOJOULES)


def count(number: float) -> str:
    return _scaled(number, _COUNTS)


def parse(text: str, units: dict[str, float]) -> float:
    """A number with one of `units`. Without any, it is in the unit of size 1."""
    match = re.fullmatch(r"\s*([-+.\deE]+)\s*(\w*)\s*", text.replace("\N{MICRO SIGN}", "u"))
    if match and match[2] in ("", *units):
        with suppress(ValueError):
            return float(match[1]) * units.get(match[2], 1)
    hint = f"write a number and one of {', '.join(units)}, such as 2.5{list(units)[1]}"
    raise InputError(f"cannot read the quantity {text!r}", hint)
