"""The `cnnc` command. Heavy libraries load only in the commands that need them."""

import sys

from cnnc.shadowing import check_not_shadowed

_BAD_USAGE = 2


def main() -> None:
    try:
        check_not_shadowed()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_BAD_USAGE)
    from cnnc.cli.entry import run_command

    run_command()
