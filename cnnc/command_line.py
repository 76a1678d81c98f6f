"""Writing the command that compiles a design, for a user to paste into a shell."""

import shlex
from collections.abc import Iterable, Mapping, Sequence

from grammars.target.file import spell


def assignments(fields: Mapping[str, object]) -> list[str]:
    return [f"{name}={spell(value)}" for name, value in fields.items()]


def _repeated(flag: str, values: Iterable[str]) -> list[str]:
    return [word for value in values for word in (flag, value)]


def compile_command(
    model: str,
    target: str,
    settings: Iterable[str],
    *,
    strategy: str,
    objective: str,
    conv_only: bool,
    shapes: Mapping[str, Sequence[int]],
    values: Mapping[str, float],
    simulates: bool = False,
) -> str:
    """Options that have their default are left out."""
    sized = (f"{name}{'=' * bool(name)}{'x'.join(map(str, shapes[name]))}" for name in shapes)
    words = ["cnnc", "compile", "./" * model.startswith("-") + model, "--target", target]
    words += ["--strategy", strategy] * (strategy != "best")
    words += ["--objective", objective] * (objective != "min-comp")
    words += ["--conv-only"] * conv_only
    words += _repeated("--input-shape", sized) + _repeated("--input-value", assignments(values))
    return shlex.join(words + _repeated("--set", settings) + ["--simulate"] * simulates)
