"""Targets as users name, write and override them."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from grammars.errors import InputError, suggest
from grammars.target.machine import Target
from grammars.tooling.files import read_toml, validate

FORMAT_VERSION = 1
PRESETS = ("mesh3x1", "mesh2x2", "mesh3x2", "mesh3x3", "mesh4x4", "mesh5x5", "mesh8x8")
FIELDS = tuple(f"{title}.{name}" for title, section in Target() for name, _ in section)

_ADDED_SINCE_RELEASE = {
    "mesh": {"numbering"},
    "noc": {"reads_in_flight", "router"},
    "dram": {"ports", "positions", "latency_ns"},
}
_FOLLOW_OTHER_SECTIONS = {
    "mesh": {"cores"},
    "dram": {"positions"},
    "energy": {"idle_pj", "sram_load_pj", "sram_store_pj"},
}
_FORMS = {"noc.router": "paper or hermes", "dram.positions": "a list such as [[1,1],[3,3]]"}


def check_field(name: str) -> None:
    """Refuse a dotted name that is no field of a target."""
    if name not in FIELDS:
        same_leaf = [field for field in FIELDS if field.endswith("." + name.split(".")[-1])]
        hint = f"did you mean {same_leaf[0]!r}?" if same_leaf else suggest(name, FIELDS)
        raise InputError(f"unknown target field {name!r}", hint)


def _parse_value(name: str, text: str) -> object:
    if name == "noc.router" and text.isalnum():
        return text
    if name != "dram.positions":
        return tomllib.loads(f"value = {text}")["value"]
    pairs = tomllib.loads(f"value = [{text.replace('(', '[').replace(')', ']')}]")["value"]
    is_listed = len(pairs) == 1 and isinstance(pairs[0], list) and list in map(type, pairs[0])
    return pairs[0] if is_listed else pairs


def parse_overrides(settings: Iterable[str]) -> dict[str, object]:
    """`section.field=value` strings, whose values are spelt as in TOML. A word needs no quotes."""
    overrides = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        check_field(name)
        try:
            overrides[name] = _parse_value(name, text.lower())
        except (tomllib.TOMLDecodeError, RecursionError):
            hint = f"write {name}=VALUE, with {_FORMS.get(name, 'a number, true or false')}"
            raise InputError(f"cannot read the setting {setting!r}", hint) from None
    return overrides


def dotted(sections: object) -> dict[str, object]:
    """TOML tables as `section.field` keys."""
    if not isinstance(sections, dict):
        raise ValueError("expected a table")
    fields: dict[str, object] = {}
    for title, section in sections.items():
        if isinstance(section, dict):
            fields |= {f"{title}.{name}": value for name, value in section.items()}
        else:
            fields[title] = section
    return fields


def _given_fields(source: str | Path) -> dict[str, object]:
    if size := re.fullmatch(r"mesh(\d{1,9})x(\d{1,9})", str(source), re.IGNORECASE):
        return {"mesh.width": int(size[1]), "mesh.height": int(size[2])}
    path = Path(source)
    if path.suffix != ".toml" and not path.exists():
        hint = suggest(str(source), PRESETS) + " (any meshWxH or a TOML file will do)"
        raise InputError(f"unknown target {str(source)!r}", hint)
    sections = read_toml(path)
    version = sections.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        message = f"{path} has format version {version!r}; this cnnc reads {FORMAT_VERSION}"
        is_newer = isinstance(version, int) and version > FORMAT_VERSION
        hint = "upgrade cnnc" if is_newer else f"write format_version = {FORMAT_VERSION}"
        raise InputError(message, hint)
    if not sections:
        raise InputError(f"{path} describes no target", "start from: cnnc targets mesh5x5")
    return dotted(sections)


def load_target(source: str | Path, overrides: Mapping[str, object] | None = None) -> Target:
    """The target that `meshWxH` or a TOML file names, with dotted fields overridden."""
    sections: dict[str, dict[str, object]] = {}
    for name, value in {**_given_fields(source), **(overrides or {})}.items():
        check_field(name)
        title, field = name.split(".")
        sections.setdefault(title, {})[field] = value
    return validate(Target, sections, f"target {source}")


def spell(value: object) -> str:
    """A field's value as `--set` takes it."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def changed_settings(target: Target) -> list[str]:
    """`section.field=value` wherever a target differs from the `meshWxH` of its size.

    Prices, positions and a core count that merely follow the other settings are left out.
    """
    small = {"mesh.cores": 1}  # so that the limit on all cores' SRAM cannot get in the way
    fields, preset = dotted(target.model_dump()), dotted(load_target(target.name).model_dump())
    design = dotted(target.model_dump(exclude=_FOLLOW_OTHER_SECTIONS))
    followers = dotted(
        load_target(target.name, design | small).model_dump(include=_FOLLOW_OTHER_SECTIONS)
    )
    free = target.mesh.width * target.mesh.height - 1 - target.dram.ports
    usual = preset | followers | {"mesh.cores": free}
    return [f"{name}={spell(value)}" for name, value in fields.items() if value != usual[name]]


def as_released(target: Target) -> dict[str, Any] | None:
    """The target as cnnc 0.1.0 dumped it, or None if that version could not describe it."""
    preset = load_target(target.name)
    if target.model_dump(include=_ADDED_SINCE_RELEASE) != preset.model_dump(
        include=_ADDED_SINCE_RELEASE
    ):
        return None
    return target.model_dump(exclude={**_ADDED_SINCE_RELEASE, "area": True})


def to_toml(target: Target) -> str:
    """A target file. Defaults that follow other fields are comments, so they keep following."""
    lines = [f"format_version = {FORMAT_VERSION}"]
    for title, section in target:
        lines += ["", f"[{title}]"]
        for name, field in type(section).model_fields.items():
            follows = field.default_factory and name not in section.model_fields_set
            setting = f"{'# ' if follows else ''}{name} = {json.dumps(getattr(section, name))}"
            lines.append(f"{setting:<29} # {field.description}")
    return "\n".join(lines) + "\n"
