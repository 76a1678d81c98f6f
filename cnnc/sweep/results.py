"""A sweep's results as tidy rows, with the Pareto fronts marked."""

import csv
import io
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from operator import le
from pathlib import Path
from typing import Any

from backends.atomic import replacing
from cnnc.figures import incomplete
from cnnc.sweep.job import LayerRow, Outcome
from cnnc.sweep.spec import Point
from grammars.bundle.results import Total
from grammars.target.area import Area
from grammars.target.file import spell

FORMAT_VERSION = 1  # of the tables, which only ever gain columns
OLD_PRICES = (
    "were stored by cnnc 0.1.0 at the paper's fixed energy prices, which now follow the core's "
    "size; sweep into a new folder to price them alike"
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_text(cell: object) -> object:
    """A cell that no spreadsheet will take for a formula."""
    if isinstance(cell, tuple):
        return spell(cell)
    dangerous = isinstance(cell, str) and (
        cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS)
    )
    return f"'{cell}" if dangerous else cell


@dataclass(frozen=True, eq=False)
class Result:
    point: Point
    key: str
    outcome: Outcome
    area: Area | None = None
    command: str = ""  # that compiles it
    old_prices: bool = False

    @property
    def total(self) -> Total:
        """Of a point that succeeded, as are the next two."""
        assert self.outcome.total
        return self.outcome.total

    @property
    def area_mm2(self) -> float:
        assert self.area
        return self.area.total

    @property
    def costs(self) -> tuple[float, float, float]:
        return self.total.seconds, self.total.energy_pj, self.area_mm2


def _unbeaten(results: Sequence[Result], counted: int) -> list[Result]:
    """Those that no other equals in each of the first `counted` costs and beats in one."""
    costs = {result: result.costs[:counted] for result in results}
    front: list[tuple[float, ...]] = []
    for own in sorted(set(costs.values())):  # so whatever beats a point comes before it
        if not any(all(map(le, other, own)) for other in reversed(front)):
            front.append(own)
    unbeaten = set(front)
    return [result for result in results if costs[result] in unbeaten]


@dataclass(frozen=True)
class Results:
    mode: str
    points: Sequence[Result]
    max_area_mm2: float | None = None

    @cached_property
    def names(self) -> dict[str, str]:
        """Each model's name. Those that share one get their folder's too, or else their path."""
        names = {result.point.model: Path(result.point.model).stem for result in self.points}
        for longer in (lambda path: f"{path.parent.name}/{path.stem}".lstrip("/"), str):
            uses = Counter(names.values())
            names |= {model: longer(Path(model)) for model in names if uses[names[model]] > 1}
        return names

    @cached_property
    def by_model(self) -> dict[str, list[Result]]:
        """The points that succeeded."""
        groups: dict[str, list[Result]] = {}
        for result in self.points:
            if result.outcome.total:
                groups.setdefault(result.point.model, []).append(result)
        return groups

    def incomplete(self, model: str) -> str:
        """Why a model's totals describe only a part of it. Empty if they describe it all."""
        return incomplete(max(result.total.host_trips or 0 for result in self.by_model[model]))

    @cached_property
    def _fronts(self) -> dict[int, set[Result]]:
        groups = self.by_model.values()
        return {n: {result for group in groups for result in _unbeaten(group, n)} for n in (2, 3)}

    def is_pareto(self, result: Result) -> bool:
        """Whether it is on its model's front of time and energy."""
        return result in self._fronts[2]

    def is_on_front(self, result: Result) -> bool:
        """Whether it is on its model's front of time, energy and area."""
        return result in self._fronts[3]

    @cached_property
    def fastest_within_area(self) -> dict[str, Result | None]:
        """For each model. Of equally fast points, the one with less energy."""
        limit = self.max_area_mm2 or inf
        return {
            model: min(
                (r for r in group if r.area_mm2 <= limit), key=lambda r: r.costs, default=None
            )
            for model, group in self.by_model.items()
        }

    @cached_property
    def _values(self) -> dict[str, set[Any]]:
        names = dict.fromkeys(name for result in self.points for name in result.point.settings)
        return {name: {result.point.settings.get(name) for result in self.points} for name in names}

    @cached_property
    def varying(self) -> list[str]:
        return [name for name, values in self._values.items() if len(values) > 1]

    @property
    def common(self) -> dict[str, Any]:
        settings = self.points[0].point.settings
        return {name: value for name, value in settings.items() if name not in self.varying}

    def label(self, result: Result) -> str:
        """What sets a point apart from the others."""
        words = (
            f"{name.split('.')[1]}={spell(value)}" if "." in name else value
            for name, value in result.point.settings.items()
            if name in self.varying
        )
        return " ".join(words) or result.point.target

    def _whole(self, result: Result) -> dict[str, Any]:
        """The columns that describe a point and not a layer."""
        total = result.outcome.total
        is_fastest = self.fastest_within_area.get(result.point.model) is result
        return {
            "total_seconds": total.seconds if total else None,
            "total_energy_pj": total.energy_pj if total else None,
            "pareto": self.is_pareto(result),
            "error": result.outcome.error,
            "total_cycles": total.cycles if total else None,
            "floor_cycles": total.floor_cycles if total else None,
            "area_mm2": result.area.total if result.area else None,
            "pareto_with_area": self.is_on_front(result),
            "fastest_within_area": is_fastest if self.max_area_mm2 else None,
            "old_prices": result.old_prices,
            "cnnc_version": result.outcome.cnnc_version,
            "host_trips": total.host_trips if total else None,
        }

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each point and layer. A point that failed has one, with its error."""
        for number, result in enumerate(self.points):
            outcome = result.outcome
            head = {
                "point": number,
                "key": result.key,
                "model": result.point.model,
                "mode": self.mode,
            }
            head |= {name: result.point.settings.get(name) for name in self._values}
            tail = self._whole(result)
            for layer in [row.model_dump() for row in outcome.layers] or [
                dict.fromkeys(LayerRow.model_fields)
            ]:
                yield head | layer | tail

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "max_area_mm2": self.max_area_mm2,
            "rows": list(self.rows()),
        }

    def write(self, folder: Path) -> None:
        data, text = self.to_json(), io.StringIO()
        writer = csv.writer(text)
        writer.writerow(data["rows"][0])
        writer.writerows(map(as_text, row.values()) for row in data["rows"])
        for name, content in (
            ("results.csv", text.getvalue()),
            ("results.json", json.dumps(data, indent=1)),
        ):
            with replacing(folder / name) as file:
                file.write(content.encode())
