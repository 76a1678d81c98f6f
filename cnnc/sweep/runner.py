"""Running the points of a sweep that are not stored yet."""

import logging
import os
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

from cnnc.command_line import assignments, compile_command
from cnnc.sweep import store
from cnnc.sweep.cluster import ClusterLost, evaluate_all
from cnnc.sweep.job import Job, Outcome
from cnnc.sweep.measure import Model
from cnnc.sweep.page import write_page
from cnnc.sweep.plots import draw
from cnnc.sweep.results import OLD_PRICES, Result, Results
from cnnc.sweep.spec import Point, SweepFile, read_sweep
from compiler.frontend.load import read_model
from compiler.mapping.goal import Goal
from grammars.errors import CnncError
from grammars.target.area import area_of
from grammars.target.file import load_target

Finished = dict[str, tuple[Job, Outcome]]  # by the key of the job that was asked for

log = logging.getLogger("cnnc")


class _Jobs:
    """Turns the points of a sweep file, which lies in `home`, into jobs and commands."""

    def __init__(self, spec: SweepFile, home: Path) -> None:
        self.spec, self.home = spec, home
        self._model, self._values = cache(self._read), cache(self._own_values)

    def _read(self, name: str) -> Model | CnncError:
        spec = self.spec
        try:
            return Model.read(self.home / name, spec.input_shapes, spec.input_values)
        except CnncError as error:
            return error

    def _own_values(self, name: str) -> dict[str, float]:
        given = self.spec.input_values
        inputs = read_model(self.home / name).graph.input if given else ()
        return {value.name: given[value.name] for value in inputs if value.name in given}

    def _path(self, name: str) -> str:
        """As seen from the current folder."""
        return name if Path(name).is_absolute() else os.path.relpath(self.home / name)

    def _target(self, point: Point) -> str:
        return self._path(point.target) if (self.home / point.target).is_file() else point.target

    def job(self, point: Point) -> Job | CnncError:
        try:
            target = load_target(self._target(point), dict(point.fields))
        except CnncError as error:
            return error
        if isinstance(model := self._model(point.model), CnncError):
            return model
        goal = Goal(point.strategy, point.objective)
        return Job(model, target, goal, self.spec.conv_only, self.spec.mode == "simulate")

    def command(self, point: Point, job: Job, prices: Mapping[str, float]) -> str:
        fields = dict(point.fields) | {f"energy.{name}": price for name, price in prices.items()}
        shapes = self.spec.input_shapes
        return compile_command(
            self._path(point.model),
            self._target(point),
            assignments(fields),
            strategy=point.strategy,
            objective=point.objective,
            conv_only=job.conv_only,
            shapes={name: shapes[name] for name in job.model.inputs if name in shapes},
            values=self._values(point.model),
            simulates=job.simulates,
        )

    def result(self, point: Point, job: Job | CnncError, finished: Finished) -> Result:
        if isinstance(job, CnncError):
            return Result(point, "", Outcome(error=job.message))
        done, outcome = finished[job.key]
        prices = store.old_prices(job) if done.key != job.key else {}
        command = self.command(point, job, prices)
        return Result(point, done.key, outcome, area_of(job.target), command, bool(prices))


def _finish(
    wanted: Mapping[str, Job],
    finished: Finished,
    folder: Path,
    scheduler: str | None,
    progress: Callable[[float], None],
) -> None:
    missing = {key: job for key, job in wanted.items() if key not in finished}
    try:
        for key, outcome in evaluate_all(missing, scheduler) if missing else ():
            store.save(folder, missing[key], outcome)
            finished[key] = missing[key], outcome
            progress(len(finished) / len(wanted))
    except ClusterLost as loss:
        raise CnncError(
            f"{loss.message}; {len(finished)} of {len(wanted)} points are stored in {folder}",
            f"{loss.hint}run the same command again to resume",
        ) from None


def run_sweep(
    path: Path,
    folder: Path,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda _: None,
    max_area_mm2: float | None = None,
) -> Results:
    spec, points = read_sweep(path)
    maker = _Jobs(spec, path.parent)
    jobs = [maker.job(point) for point in points]
    wanted = {job.key: job for job in jobs if isinstance(job, Job)}
    finished = {key: found for key, job in wanted.items() if (found := store.find(folder, job))}
    counts = len(points), len(finished), len(wanted) - len(finished)
    log.info("%d points: %d stored already, %d to %s", *counts, spec.mode)
    _finish(wanted, finished, folder, scheduler, progress)
    results = Results(
        spec.mode,
        [maker.result(point, job, finished) for point, job in zip(points, jobs, strict=True)],
        max_area_mm2 or spec.max_area_mm2,
    )
    if old := sum(result.old_prices for result in results.points):
        log.warning("%d of %d points %s", old, len(points), OLD_PRICES)
    results.write(folder)
    draw(results, folder)
    write_page(results, path.stem, folder / "results.html")
    return results
