"""A sweep's results as tidy rows, with the Pareto front of time and energy marked."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any

from backends.atomic import replacing
from cnnc.sweep.job import FORMAT_VERSION, LayerRow, Outcome
from cnnc.sweep.spec import Point

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_text(cell: object) -> object:
    """A cell that no spreadsheet will take for a formula."""
    dangerous = isinstance(cell, str) and (
        cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS)
    )
    return f"'{cell}" if dangerous else cell


@dataclass(frozen=True, eq=False)
class Result:
    point: Point
    key: str
    outcome: Outcome


@dataclass(frozen=True)
class Results:
    mode: str
    points: Sequence[Result]

    @cached_property
    def by_model(self) -> dict[str, list[Result]]:
        """The points that succeeded."""
        groups: dict[str, list[Result]] = {}
        for result in self.points:
            if result.outcome.total:
                groups.setdefault(result.point.model, []).append(result)
        return groups

    @cached_property
    def _front(self) -> set[Result]:
        front = set()
        for results in self.by_model.values():
            costs = {
                r: (total.seconds, total.energy_pj) for r in results if (total := r.outcome.total)
            }
            best = (inf, inf)
            for result in sorted(costs, key=costs.__getitem__):
                if costs[result][1] < best[1] or costs[result] == best:
                    front.add(result)
                    best = costs[result]
        return front

    def is_pareto(self, result: Result) -> bool:
        """Whether no other point of the same model is as good in both and better in one."""
        return result in self._front

    @cached_property
    def _values(self) -> dict[str, set[Any]]:
        names = dict.fromkeys(name for result in self.points for name in result.point.settings)
        return {name: {result.point.settings.get(name) for result in self.points} for name in names}

    def label(self, result: Result) -> str:
        """What sets a point apart from the others."""
        varying = {
            name: value
            for name, value in result.point.settings.items()
            if len(self._values[name]) > 1
        }
        words = (
            f"{name.split('.')[1]}={value}" if "." in name else value
            for name, value in varying.items()
        )
        return " ".join(words) or result.point.target

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each point and layer. A point that failed has one, with its error."""
        for number, result in enumerate(self.points):
            outcome, total = result.outcome, result.outcome.total
            head = {
                "point": number,
                "key": result.key,
                "model": result.point.model,
                "mode": self.mode,
            }
            head |= {name: result.point.settings.get(name) for name in self._values}
            tail = {
                "total_seconds": total.seconds if total else None,
                "total_energy_pj": total.energy_pj if total else None,
                "pareto": self.is_pareto(result),
                "error": outcome.error,
            }
            for layer in [row.model_dump() for row in outcome.layers] or [
                dict.fromkeys(LayerRow.model_fields)
            ]:
                yield head | layer | tail

    def to_json(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "rows": list(self.rows())}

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
