"""How the kernels of the simulator and of the compiler's timing model are compiled and cached."""

import hashlib
import logging
import os
import sys
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

import numba
import numba.extending
import numpy as np

Params = ParamSpec("Params")
Result = TypeVar("Result")

Record: TypeAlias = Any  # one element of a structured array, whose fields are attributes

# Kernels never allocate, so they can do without reference counts, which would dominate them.
_OPTIONS = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOCK = threading.Lock()

log = logging.getLogger("cnnc")


def record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


def new_record(dtype: np.dtype[Any], **values: float) -> Record:
    """One record, with zero in the fields that are not given."""
    made = np.zeros(1, dtype)[0]
    for name, value in values.items():
        made[name] = value
    return made


def jit(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """A function that only kernels call. It is compiled into each of them."""
    compiled = numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(Callable[Params, Result], compiled)


def inlined(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """As `jit`, for a large function with one caller: it is then optimised once and not twice."""
    return cast(Callable[Params, Result], numba.njit(function, inline="always", **_OPTIONS))


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _lowest_bit(_: object, bits: Any) -> Any:
    def emit(_context: object, builder: Any, _signature: object, values: Any) -> Any:
        return builder.cttz(values[0], numba.core.cgutils.true_bit)

    return bits(bits), emit


lowest_bit: Callable[[int], int] = _lowest_bit  # its position, in a value that is not zero


@cache
def _cache_folder(source_folder: Path) -> Path:
    """Numba notices edits only in a kernel's own file, so the folder's name covers the rest."""
    digest = hashlib.sha256(sys.version.encode())
    for folder in (source_folder, Path(__file__).parents[1] / "languages"):
        for path in (*sorted(folder.glob("*.py")), Path(__file__)):
            digest.update(path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(numba.config.CACHE_DIR or home) / "cnnc" / digest.hexdigest()[:16]


def _dispatcher(function: Callable[..., Any]) -> Any:
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no folder is writable
        return numba.njit(function, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = previous


class _Announcer(numba.core.event.Listener):  # type: ignore[misc]
    def __init__(self, purpose: str) -> None:
        self.purpose = purpose

    def on_start(self, _: object) -> None:
        if self.purpose:
            log.info("compiling %s to machine code; later runs reuse it", self.purpose)
            self.purpose = ""

    def on_end(self, _: object) -> None:
        """Only the start is worth a message."""


def kernel(purpose: str) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """A function that Python calls. It is cached on disk, and says so when it must compile."""

    def decorate(function: Callable[Params, Result]) -> Callable[Params, Result]:
        compiled = _dispatcher(function)

        @wraps(function)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
            if not compiled.signatures:
                with _LOCK, numba.core.event.install_listener("numba:compile", _Announcer(purpose)):
                    compiled.compile(tuple(map(numba.typeof, args)))
            return cast(Result, compiled(*args, **kwargs))

        return call

    return decorate
