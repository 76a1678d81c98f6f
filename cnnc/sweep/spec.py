"""A sweep file, and the points that it stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from compiler.mapping.goal import Objective, Strategy
from grammars.errors import InputError, suggest
from grammars.target.file import check_field, dotted
from grammars.tooling.files import Schema, read_toml, validate

MAX_POINTS = 100_000

Value = bool | int | float
_listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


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
    grid: Annotated[
        dict[str, Annotated[list[Value], _listed, Field(min_length=1)]], BeforeValidator(dotted)
    ] = {}
    points: list[Annotated[dict[str, Value | str], BeforeValidator(dotted)]] = []


@dataclass(frozen=True)
class Point:
    model: str  # as the file writes it, as is the target
    target: str
    strategy: Strategy
    objective: Objective
    fields: tuple[tuple[str, Value | str], ...]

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
