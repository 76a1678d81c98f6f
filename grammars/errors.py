"""The one family of exceptions that cnnc raises."""

import difflib
from collections.abc import Iterable


class CnncError(Exception):
    """Any failure that cnnc can explain. `hint` says how to get past it."""

    exit_status = 2

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message}\n  {self.hint}" if self.hint else self.message


class InputError(CnncError):
    """A model, target, array or option cannot be used."""


class MappingError(CnncError):
    """No mapping meets the SRAM limit, a pin or a budget."""


class BundleError(CnncError):
    """A bundle cannot be read or written."""


class SimulationError(CnncError):
    """The bundle ran and failed: a hazard, a bad address, a deadlock or a runaway program."""

    exit_status = 1


def suggest(word: str, choices: Iterable[str]) -> str:
    """A hint that offers the choice nearest to a misspelt word, or lists the choices."""
    known = list(choices)
    if nearest := difflib.get_close_matches(word, known, n=1):
        return f"did you mean {nearest[0]!r}?"
    if not known:
        return "there are none"
    return "choose from: " + ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")


def printable(text: str) -> str:
    """Users' text on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
