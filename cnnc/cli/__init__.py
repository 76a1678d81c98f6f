"""The `cnnc` command. Heavy libraries load only in the commands that need them."""

import atexit
import gc
import os
import sys

from cnnc.shadowing import check_not_shadowed

_BAD_USAGE = 2
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # a compile makes millions, and few cycles among them


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin; we have our own
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or the interpreter collects them all on its way out
    try:
        check_not_shadowed()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_BAD_USAGE)
    from cnnc.cli.entry import run_command

    run_command()
