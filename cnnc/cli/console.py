"""What goes to stderr while a command works: notices and progress."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 10  # between lines of progress, when stderr is not a terminal


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(
            f"{'warning' if record.levelno >= logging.WARNING else 'note'}: {record.getMessage()}",
            file=sys.stderr,
        )


def show_notices() -> None:
    log = logging.getLogger("cnnc")
    log.handlers, log.propagate = [_Notices()], False
    log.setLevel(logging.INFO)


@contextmanager
def progress(doing: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share of the work that is done."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(doing, total=1)
            yield lambda share: bar.update(task, completed=share)
        return
    last = time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            print(f"{doing}: {share:.0%}", file=sys.stderr)

    yield report
