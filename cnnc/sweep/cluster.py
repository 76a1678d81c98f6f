"""Evaluating jobs on Dask, and noticing when nobody is left to do them."""

import logging
import time
from asyncio import CancelledError
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from cnnc.sweep.job import Job, Outcome, evaluate
from grammars.errors import CnncError, InputError
from grammars.tooling.parallel import available_cpus

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
RESTART_SECONDS = 15  # for a worker to come back after the last one has gone
_ANSWER_SECONDS = 60  # a scheduler that is silent for longer counts as gone
_FETCH_SECONDS = 5  # before a result is asked for again
_POLL_SECONDS = 0.2
_DASK_LOGGERS = ("distributed", "distributed.client", "tornado.application", "asyncio")

log = logging.getLogger("cnnc")


class ClusterLost(CnncError):
    """The scheduler or the last worker is gone. `hint` is what to do before resuming."""


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask and its event loop log a lost connection with tracebacks. We say it once."""
    levels = {name: logging.getLogger(name).level for name in _DASK_LOGGERS}
    for name in levels:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def _close(client: Any) -> None:
    with suppress(OSError, CancelledError):  # its scheduler may be gone
        client.close()


@contextmanager
def _client(scheduler: str | None, jobs: int) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "sweeps need Dask", "install cnnc's sweep extra: pip install '.[sweep]'"
        ) from None
    dask: Any = distributed
    with _quiet_dask(), ExitStack() as stack:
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
            client = dask.Client(cluster, timeout=CONNECT_SECONDS)
        except (OSError, ValueError) as cause:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {cause}") from None
        stack.callback(_close, client)
        yield client


class _Watch:
    """Raises `ClusterLost` once there is no point in waiting."""

    def __init__(self, client: Any, scheduler: str | None) -> None:
        self._client, self._scheduler = client, scheduler
        self._last_seen: float | None = None  # when there was a worker
        self.check()
        if self._last_seen is None:
            log.warning("the scheduler has no workers yet; waiting for some")

    def no_scheduler(self) -> ClusterLost:
        if self._scheduler:
            return ClusterLost(f"lost the Dask scheduler at {self._scheduler}", "restart it, and ")
        return ClusterLost("the local Dask scheduler has stopped")

    def saw_worker(self) -> None:
        self._last_seen = time.monotonic()

    def check(self) -> None:
        if self._client.status != "running":
            raise self.no_scheduler()
        try:
            workers = self._client.nthreads(callback_timeout=_ANSWER_SECONDS)
        except (Exception, CancelledError):  # a closing client fails in many ways
            raise self.no_scheduler() from None
        if workers:
            self.saw_worker()
        elif self._last_seen and time.monotonic() - self._last_seen > RESTART_SECONDS:
            advice = "start a worker, and " if self._scheduler else ""
            raise ClusterLost("the last Dask worker has died", advice)


def _fetched(future: Any, watch: _Watch) -> Outcome | None:
    """None if the result does not come, as when its worker has died and Dask computes it anew."""
    try:
        outcome: Outcome = future.result(timeout=_FETCH_SECONDS)
    except (Exception, CancelledError) as cause:
        if future.status == "error":  # the point kills its workers, or they lack cnnc
            return Outcome(error=f"{type(cause).__name__}: {cause}")
        if isinstance(cause, TimeoutError):
            return None
        if isinstance(cause, OSError) or future.cancelled():
            raise watch.no_scheduler() from None
        watch.check()
        raise
    return outcome


def _finished(futures: Any, watch: _Watch) -> Iterator[tuple[Any, Outcome]]:
    """Futures and their results as they arrive.

    Without a worker, `next` would block for ever. Results are fetched here because `as_completed`
    would do it in Dask's thread, where a broken connection is only logged.
    """
    while not futures.is_empty():
        if futures.has_ready():
            future = next(futures)
            if outcome := _fetched(future, watch):
                watch.saw_worker()
                yield future, outcome
                continue
            futures.add(future)
        watch.check()
        time.sleep(_POLL_SECONDS)


def evaluate_all(jobs: Mapping[str, Job], scheduler: str | None) -> Iterator[tuple[str, Outcome]]:
    with _client(scheduler, len(jobs)) as client:
        from distributed import as_completed

        watch = _Watch(client, scheduler)
        keys = {client.submit(evaluate, job, pure=False): key for key, job in jobs.items()}
        for future, outcome in _finished(as_completed(keys), watch):  # type: ignore[no-untyped-call]
            yield keys[future], outcome
