"""Options as users type them: shapes, scalar values, lists of numbers and target fields."""

import re
from collections.abc import Iterable
from contextlib import suppress

from grammars.errors import InputError
from grammars.target.file import parse_overrides
from grammars.tooling.units import expand_size

ONLY_INPUT = ""  # stands for the name of a model's one input


def parse_shapes(settings: Iterable[str]) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for setting in settings:
        name, _, sizes = setting.rpartition("=")
        sizes = sizes.strip("[]() ").replace(" ", "")
        if not re.fullmatch(r"\d{1,18}([,xX×]\d{1,18})*", sizes):
            hint = "write NAME=1,3,224,224, or 1x3x224x224 for a model with one input"
            raise InputError(f"cannot read the input shape {setting!r}", hint)
        shapes[name] = tuple(map(int, re.split("[,xX×]", sizes)))
    return shapes


def _scalar(setting: str) -> tuple[str, float]:
    name, _, text = setting.rpartition("=")
    if name and (word := text.strip().lower()) in ("true", "false"):
        return name, word == "true"
    for kind in (int, float) if name else ():
        with suppress(ValueError):
            return name, kind(text)
    hint = "write NAME=VALUE, with a number, true or false"
    raise InputError(f"cannot read the input value {setting!r}", hint)


def parse_values(settings: Iterable[str]) -> dict[str, float]:
    return dict(map(_scalar, settings))


def parse_numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(number) for number in re.split(r"\s*,\s*|\s+", text.strip("[]() "))]
    except ValueError:
        hint = "write one number, or one for each channel, such as 123.7,116.3,103.5"
        raise InputError(f"cannot read {option} {text!r}", hint) from None


def parse_settings(settings: Iterable[str]) -> dict[str, object]:
    """What `--set` was given. Sizes may be written like `64Ki`."""
    pairs = (setting.partition("=") for setting in settings)
    return parse_overrides(f"{name}{sign}{expand_size(name, text)}" for name, sign, text in pairs)
