"""Quantities as people write and read them."""

import re
from contextlib import suppress
from fractions import Fraction
from typing import TypeVar

from grammars.errors import InputError

Value = TypeVar("Value")

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
PICOJOULES = {"J": 1e12, "mJ": 1e9, "uJ": 1e6, "nJ": 1e3, "pJ": 1.0}
SQUARE_MILLIMETRES = {"cm2": 100.0, "mm2": 1.0}
_BINARY_PREFIXES = {"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30}
_PLAIN = str.maketrans("\N{MICRO SIGN}\N{SUPERSCRIPT TWO}", "u2")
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


def area(square_millimetres: float) -> str:
    return f"{square_millimetres:.{1 if square_millimetres >= 10 else 2}f} mm2"


def expand_size(field: str, value: Value) -> Value | int:
    """The number that a size such as `64Ki` stands for. Any other value stays as it is."""
    pattern = r"\s*(\d{1,12}(?:\.\d{1,12})?)\s*([kmg]i?)(b?)\s*"
    if not isinstance(value, str) or not (match := re.fullmatch(pattern, value.lower())):
        return value
    size = Fraction(match[1]) * _BINARY_PREFIXES.get(match[2], 0)
    if match[3] or match[2] not in _BINARY_PREFIXES or size.denominator > 1:
        raise InputError(
            f"cannot read the size {value.strip()!r} of {field.strip()}",
            "write a whole number in the field's unit, such as 65536 or 64Ki; a word is 2 bytes",
        )
    return int(size)


def parse(text: str, units: dict[str, float]) -> float:
    """A number with one of `units`. Without any, it is in the unit of size 1."""
    match = re.fullmatch(r"\s*([-+.\deE]+)\s*(\w*)\s*", text.translate(_PLAIN))
    if match and match[2] in ("", *units):
        with suppress(ValueError):
            return float(match[1]) * units.get(match[2], 1)
    hint = f"write a number and one of {', '.join(units)}, such as 2.5{list(units)[1]}"
    raise InputError(f"cannot read the quantity {text!r}", hint)
