"""Running the points of a sweep that are not stored yet."""

import logging
from asyncio import CancelledError
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from backends.atomic import replacing
from cnnc.sweep.job import FORMAT_VERSION, Job, Outcome, evaluate
from cnnc.sweep.measure import Model
from cnnc.sweep.plots import draw
from cnnc.sweep.results import Result, Results
from cnnc.sweep.spec import Point, SweepFile, read_sweep
from compiler.mapping.goal import Goal
from grammars.errors import CnncError, InputError
from grammars.target.file import load_target
from grammars.tooling.files import read_json, validate
from grammars.tooling.parallel import available_cpus

LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10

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


@contextmanager
def _client(scheduler: str | None, jobs: int) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "sweeps need Dask", "install cnnc's sweep extra: pip install '.[sweep]'"
        ) from None
    dask: Any = distributed
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            dask.LocalCluster(
                host=LOOPBACK,
                n_workers=min(available_cpus(), jobs),
                threads_per_worker=1,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
                worker_dashboard_address=f"{LOOPBACK}:0",
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(dask.Client(cluster, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as cause:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {cause}") from None
        if not client.nthreads():
            log.warning("the scheduler has no workers yet; waiting for some")
        yield client


def _evaluate_all(jobs: Mapping[str, Job], scheduler: str | None) -> Iterator[tuple[str, Outcome]]:
    with _client(scheduler, len(jobs)) as client:
        from distributed import as_completed

        futures = {client.submit(evaluate, job, pure=False): key for key, job in jobs.items()}
        for future in as_completed(futures):  # type: ignore[no-untyped-call]
            try:
                outcome = future.result()
            except (Exception, CancelledError) as cause:  # the worker died, or lacks cnnc
                outcome = Outcome(error=f"{type(cause).__name__}: {cause}")
            yield futures[future], outcome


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
    for key, outcome in _evaluate_all(missing, scheduler) if missing else ():
        with replacing(files[key]) as file:
            file.write(outcome.model_dump_json().encode())
        outcomes[key] = outcome
        progress(len(outcomes) / len(wanted))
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
