"""Compile ONNX convolutional networks for a many-core mesh, and simulate them.

The names in `__all__` are the public API. They load on first use, so that the command line
starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cnnc.shadowing import check_not_shadowed

if TYPE_CHECKING:
    from cnnc.advice.result import Advice, Change
    from cnnc.api import Bundle, advise, compile, load, run, simulate, verify
    from cnnc.verification.result import Verification
    from grammars.bundle.results import LayerResult, Performance, Total
    from grammars.errors import BundleError, CnncError, InputError, MappingError, SimulationError

__all__ = [
    "Advice",
    "Bundle",
    "BundleError",
    "Change",
    "CnncError",
    "InputError",
    "LayerResult",
    "MappingError",
    "Performance",
    "SimulationError",
    "Total",
    "Verification",
    "advise",
    "compile",
    "load",
    "run",
    "simulate",
    "verify",
]

_MODULES = (
    "grammars.errors",
    "grammars.bundle.results",
    "cnnc.verification.result",
    "cnnc.advice.result",
    "cnnc.api",
)


def __getattr__(name: str) -> object:
    if name in __all__:
        check_not_shadowed()
        return next(getattr(m, name) for m in map(import_module, _MODULES) if hasattr(m, name))
    raise AttributeError(f"module 'cnnc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
