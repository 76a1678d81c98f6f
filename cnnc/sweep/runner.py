"""Running the points of a sweep that are not stored yet."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from backends.atomic import replacing
from cnnc.sweep.cluster import ClusterLost, evaluate_all
from cnnc.sweep.job import FORMAT_VERSION, Job, Outcome
from cnnc.sweep.measure import Model
from cnnc.sweep.plots import draw
from cnnc.sweep.results import Result, Results
from cnnc.sweep.spec import Point, SweepFile, read_sweep
from compiler.mapping.goal import Goal
from grammars.errors import CnncError, InputError
from grammars.target.file import load_target
from grammars.tooling.files import read_json, validate

log = logging.getLogger("cnnc")


def _jobs(spec: SweepFile, points: list[Point], folder: Path) -> Iterator[Job | CnncError]:
    @cache
    def model(name: str) -> Model | CnncError:
        try:
            return Model.read(folder / name, spec.input_shapes)
        except CnncError as error:
            return error

    for point in points:
        source = folder / point.target if (folder / point.target).is_file() else point.target
        try:
            target, read = load_target(source, dict(point.fields)), model(point.model)
        except CnncError as error:
            yield error
            continue
        goal = Goal(point.strategy, point.objective)
        yield (
            Job(read, target, goal, spec.conv_only, spec.mode == "simulate")
            if isinstance(read, Model)
            else read
        )


def _stored(path: Path) -> Outcome | None:
    """A finished point. One that failed, or whose file is damaged, is done again."""
    data = None
    with suppress(InputError):
        data = read_json(path)
        outcome = validate(Outcome, data, path)
        return outcome if outcome.total else None
    found = data.get("format_version") if isinstance(data, dict) else None
    if isinstance(found, int) and found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, newer than this cnnc's",
            "upgrade cnnc, or use another -o",
        )
    return None


def run_sweep(
    path: Path,
    folder: Path,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Results:
    spec, points = read_sweep(path)
    jobs = list(_jobs(spec, points, path.parent))
    wanted = {job.key: job for job in jobs if isinstance(job, Job)}
    files = {key: folder / "points" / f"{key}.json" for key in wanted}
    outcomes = {key: outcome for key in wanted if (outcome := _stored(files[key]))}
    missing = {key: job for key, job in wanted.items() if key not in outcomes}
    log.info(
        "%d points: %d stored already, %d to %s",
        len(points),
        len(outcomes),
        len(missing),
        spec.mode,
    )
    try:
        for key, outcome in evaluate_all(missing, scheduler) if missing else ():
            with replacing(files[key]) as file:
                file.write(outcome.model_dump_json().encode())
            outcomes[key] = outcome
            progress(len(outcomes) / len(wanted))
    except ClusterLost as loss:
        raise CnncError(
            f"{loss.message}; {len(outcomes)} of {len(wanted)} points are stored in {folder}",
            f"{loss.hint}run the same command again to resume",
        ) from None
    results = Results(
        spec.mode,
        [
            Result(point, job.key, outcomes[job.key])
            if isinstance(job, Job)
            else Result(point, "", Outcome(error=job.message))
            for point, job in zip(points, jobs, strict=True)
        ],
    )
    results.write(folder)
    draw(results, folder)
    return results
