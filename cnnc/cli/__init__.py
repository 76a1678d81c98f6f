"""The `cnnc` command. Heavy libraries load only in the commands that need them."""

import atexit
import ctypes
import gc
import os
import sys

from cnnc.shadowing import check_not_shadowed

_BAD_USAGE = 2
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # a compile makes millions, and few cycles among them
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's malloc.h


def _keep_freed_memory() -> None:
    """glibc would give NumPy's short-lived arrays back to the system, and fault them in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_ARENA_MAX, 1)  # so that threads use what the main one has freed


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin; we have our own
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or the interpreter collects them all on its way out
    _keep_freed_memory()
    try:
        check_not_shadowed()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_BAD_USAGE)
    from cnnc.cli.entry import run_command

    run_command()
