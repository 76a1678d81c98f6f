"""Targets as users name, write and override them."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path

from grammars.errors import InputError, suggest
from grammars.target.machine import Target
from grammars.tooling.files import read_toml, validate

FORMAT_VERSION = 1
PRESETS = ("mesh3x1", "mesh2x2", "mesh3x2", "mesh3x3", "mesh4x4", "mesh5x5", "mesh8x8")
FIELDS = tuple(f"{title}.{name}" for title, section in Target() for name, _ in section)


def check_field(name: str) -> None:
    """Refuse a dotted name that is no field of a target."""
    if name not in FIELDS:
        same_leaf = [field for field in FIELDS if field.endswith("." + name.split(".")[-1])]
        hint = f"did you mean {same_leaf[0]!r}?" if same_leaf else suggest(name, FIELDS)
        raise InputError(f"unknown target field {name!r}", hint)


def parse_overrides(settings: Iterable[str]) -> dict[str, object]:
    """`section.field=value` strings, whose values are spelt as in TOML."""
    overrides = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        check_field(name)
        try:
            overrides[name] = tomllib.loads(f"value = {text.lower()}")["value"]
        except tomllib.TOMLDecodeError:
            hint = f"write {name}=VALUE, with a number, true or false"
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


def changed_settings(target: Target) -> list[str]:
    """`section.field=value` wherever a target differs from the `meshWxH` of its size."""
    preset = dotted(load_target(target.name).model_dump())
    fields = dotted(target.model_dump())
    return [f"{name}={value}".lower() for name, value in fields.items() if value != preset[name]]


def to_toml(target: Target) -> str:
    """A target file. Defaults that follow other fields are comments, so they keep following."""
    lines = [f"format_version = {FORMAT_VERSION}"]
    for title, section in target:
        lines += ["", f"[{title}]"]
        for name, field in type(section).model_fields.items():
            follows = field.default_factory and name not in section.model_fields_set
            setting = f"{'# ' if follows else ''}{name} = {str(getattr(section, name)).lower()}"
            lines.append(f"{setting:<30}# {field.description}")
    return "\n".join(lines) + "\n"
