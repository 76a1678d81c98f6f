"""A sweep file, and the points that it stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, cast

from pydantic import BeforeValidator, Field

from compiler.mapping.goal import Objective, Strategy
from grammars.errors import InputError, suggest
from grammars.target.file import check_field, dotted
from grammars.target.machine import Position
from grammars.tooling.files import Schema, read_toml, validate
from grammars.tooling.units import expand_size

MAX_POINTS = 100_000

Value: TypeAlias = bool | int | float | str | tuple[Position, ...]
_listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


def _value(name: str, given: object) -> object:
    """A field's value, where a size may be written like "64Ki"."""
    if name == "dram.positions":
        pairs = given if isinstance(given, list) else [None]
        if not all(
            isinstance(pair, list) and list(map(type, pair)) == [int, int] for pair in pairs
        ):
            raise ValueError(f"{name} takes lists of [x, y], such as [[1, 1], [3, 3]]")
    elif not isinstance(given, int | float | str):
        raise ValueError(f"{name} takes numbers, words, true or false, not {given!r}")
    return given if name in Choices.model_fields else expand_size(name, given)


def _is_one_value(name: str, given: object) -> bool:
    """The positions of one machine are a list already."""
    if not isinstance(given, list):
        return True
    pairs = (item for item in given if isinstance(item, list))
    return name == "dram.positions" and any(list not in map(type, pair) for pair in pairs)


def _grid(table: object) -> dict[str, list[object]]:
    return {
        name: [
            _value(name, each)
            for each in ([given] if _is_one_value(name, given) else cast(list[object], given))
        ]
        for name, given in dotted(table).items()
    }


def _point(table: object) -> dict[str, object]:
    return {name: _value(name, given) for name, given in dotted(table).items()}


class Choices(Schema):
    """What an explicit point may fix beside target fields."""

    model: str
    target: str
    strategy: Strategy
    objective: Objective


class SweepFile(Schema):
    models: Annotated[list[str], _listed, Field(min_length=1)]
    targets: Annotated[list[str], _listed, Field(min_length=1)] = ["mesh5x5"]
    strategies: Annotated[list[Strategy], _listed, Field(min_length=1)] = [Strategy.BEST]
    objectives: Annotated[list[Objective], _listed, Field(min_length=1)] = [Objective.MIN_COMP]
    mode: Literal["predict", "simulate"] = "predict"
    conv_only: bool = False
    input_shapes: dict[str, tuple[int, ...]] = {}
    input_values: dict[str, bool | int | float] = {}
    max_area_mm2: float | None = Field(None, gt=0)
    grid: Annotated[
        dict[str, Annotated[list[Value], Field(min_length=1)]], BeforeValidator(_grid)
    ] = {}
    points: list[Annotated[dict[str, Value], BeforeValidator(_point)]] = []


@dataclass(frozen=True)
class Point:
    model: str  # as the file writes it, as is the target
    target: str
    strategy: Strategy
    objective: Objective
    fields: tuple[tuple[str, Value], ...]

    @property
    def settings(self) -> Mapping[str, Any]:
        choices = {
            "target": self.target,
            "strategy": str(self.strategy),
            "objective": str(self.objective),
        }
        return choices | dict(self.fields)


def read_sweep(path: Path) -> tuple[SweepFile, list[Point]]:
    data = read_toml(path)
    for key in data.keys() - SweepFile.model_fields.keys():
        raise InputError(f"{path}: unknown setting {key!r}", suggest(key, SweepFile.model_fields))
    spec = validate(SweepFile, data, path)
    for name in (
        *spec.grid,
        *(key for point in spec.points for key in point if key not in Choices.model_fields),
    ):
        check_field(name)
    axes: dict[str, list[Any]] = {
        "model": spec.models,
        "target": spec.targets,
        "strategy": spec.strategies,
    }
    axes |= {"objective": spec.objectives, **spec.grid}
    if prod(map(len, axes.values())) * max(len(spec.points), 1) > MAX_POINTS:
        raise InputError(f"{path} is past the limit of {MAX_POINTS} points")
    points = []
    for values, explicit in product(product(*axes.values()), spec.points or [{}]):
        settings = dict(zip(axes, values, strict=True)) | explicit
        choices = validate(Choices, {key: settings.pop(key) for key in Choices.model_fields}, path)
        points.append(Point(**dict(choices), fields=tuple(sorted(settings.items()))))
    return spec, list(dict.fromkeys(points))
