"""From the arguments to a command, and from its errors to a message and an exit status."""

import json
import os
import sys

from cnnc.cli.commands import COMMANDS, app
from grammars.errors import CnncError, InputError, printable, suggest

_INTERRUPTED = 130


def _arguments(given: list[str]) -> list[str]:
    """`cnnc MODEL.onnx ...` is short for `cnnc compile MODEL.onnx ...`."""
    if not given or given[0] in (*COMMANDS, "--help", "-h", "--version"):
        return given or ["--help"]
    if given[0].isalpha() and not os.path.exists(given[0]):  # noqa: PTH110
        raise InputError(
            f"{given[0]!r} is neither a command nor a model file", suggest(given[0], COMMANDS)
        )
    return ["compile", *given]


def _print_json_if_asked(error: CnncError) -> None:
    if "--json" in sys.argv:
        print(json.dumps({"error": error.message, "hint": error.hint}))


def _fail(error: CnncError) -> int:
    text = "\n".join(map(printable, str(error).split("\n")))
    print(f"error: {text}", file=sys.stderr)
    _print_json_if_asked(error)
    return error.exit_status


def run_command() -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        app(_arguments(sys.argv[1:]), prog_name="cnnc")
    except CnncError as error:
        sys.exit(_fail(error))
    except MemoryError:
        sys.exit(_fail(InputError("out of memory", "try a smaller batch, input or mesh")))
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:  # a thread may be deep in the JIT compiler: do not wait
            print("interrupted", file=sys.stderr, flush=True)
            os._exit(_INTERRUPTED)
        if stop.code == InputError.exit_status:  # Typer has said why
            _print_json_if_asked(InputError("bad usage", "see stderr"))
        raise
