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
_POLL_SECONDS = 0.2

log = logging.getLogger("cnnc")


class ClusterLost(CnncError):
    """The scheduler or the last worker is gone. `hint` is what to do before resuming."""


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a lost connection with tracebacks. We say it once, in our own words."""
    levels = {name: logging.getLogger(name).level for name in ("distributed", "distributed.client")}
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


def _outcome(future: Any, result: Any, watch: _Watch) -> Outcome:
    watch.saw_worker()
    if isinstance(result, Outcome):
        return result
    if future.status != "error":
        raise watch.no_scheduler()
    kind, cause, _ = result  # the point kills its workers, or they lack cnnc
    return Outcome(error=f"{kind.__name__}: {cause}")


def _finished(futures: Any, watch: _Watch) -> Iterator[Any]:
    """Futures and their results as they arrive. Without a worker, `next` would block for ever."""
    while not futures.is_empty():
        if futures.has_ready():
            yield next(futures)
        else:
            watch.check()
            time.sleep(_POLL_SECONDS)


def evaluate_all(jobs: Mapping[str, Job], scheduler: str | None) -> Iterator[tuple[str, Outcome]]:
    with _client(scheduler, len(jobs)) as client:
        from distributed import as_completed

        watch = _Watch(client, scheduler)
        keys = {client.submit(evaluate, job, pure=False): key for key, job in jobs.items()}
        futures = as_completed(keys, with_results=True, raise_errors=False)  # type: ignore[no-untyped-call]
        for future, result in _finished(futures, watch):
            yield keys[future], _outcome(future, result, watch)
