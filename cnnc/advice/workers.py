"""Compiling in a process for each CPU, since a search holds the GIL for much of its time.

`multiprocessing` would run the caller's script again in each process, unless that script guards
against it. These processes run only this module: they read pickled jobs and write the answers.
"""

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import SimpleQueue

from cnnc.sweep.job import Job
from cnnc.sweep.measure import measure
from grammars.bundle.results import Total
from grammars.errors import CnncError


def _answer(job: Job) -> Total | CnncError:
    try:
        return measure(job.model, job.target, job.goal, job.conv_only, job.simulates)[0].total
    except CnncError as error:
        return error
    except Exception as cause:  # one design's failure must not lose the others
        return CnncError(f"the compiler failed with {type(cause).__name__}: {cause}")


def serve() -> None:
    logging.getLogger("cnnc").setLevel(logging.ERROR)
    with os.fdopen(os.dup(1), "wb") as answers, suppress(EOFError):
        os.dup2(2, 1)  # so that no library prints into the answers
        while True:
            pickle.dump(_answer(pickle.load(sys.stdin.buffer)), answers)
            answers.flush()


def _start() -> subprocess.Popen[bytes]:
    """In a session of its own, so that Ctrl-C reaches only us."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        start_new_session=True,
    )


class Workers:
    def __init__(self, count: int) -> None:
        self.processes = [_start() for _ in range(count)]
        self._idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
        for process in self.processes:
            self._idle.put(process)

    def compile(self, job: Job) -> Total | CnncError:
        """Waits for a free process. Call it from as many threads as there are processes."""
        process = self._idle.get()
        assert process.stdin and process.stdout
        try:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            answer: Total | CnncError = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise CnncError(
                "a process that was compiling for advise has died",
                "if memory ran out, use fewer CPUs, as with: taskset -c 0,1 cnnc advise ...",
            ) from None
        finally:
            self._idle.put(process)
        return answer


@contextmanager
def started(count: int) -> Iterator[Workers]:
    workers = Workers(count)
    try:
        yield workers
    finally:
        for process in workers.processes:
            with suppress(OSError), process:  # which closes its pipes and waits for it
                process.kill()
