"""How the kernels of the simulator and of the compiler's timing model are compiled and called.

Numba compiles a kernel once, in a process of its own. Later runs load the machine code without
importing Numba, which would take longer than most commands do. In return, a kernel allocates
nothing and calls no library, and its arrays have no negative indices: see `tables`.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

import numpy as np

from grammars.tooling.jit import calling, store

Params = ParamSpec("Params")
Result = TypeVar("Result")

Record: TypeAlias = Any  # one element of a structured array, whose fields are attributes

translators: list[Callable[[Any], Any]] = []  # Numba, in the process that compiles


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
    return cast(Callable[Params, Result], translators[0](function)) if translators else function


def kernel(purpose: str) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """A function that Python calls, with the GIL released. It says so when it must compile.

    It takes arrays, records, integers and tuples of those, and returns a bool or nothing.
    """

    def decorate(function: Callable[Params, Result]) -> Callable[Params, Result]:
        entries: dict[calling.Layout, calling.Entry] = {}
        lock = threading.Lock()

        @wraps(function)
        def call(*args: Params.args, **_: Params.kwargs) -> Result:
            arguments = calling.Arguments(args)
            with lock:
                if arguments.layout not in entries:
                    code = store.machine_code(function, arguments.layout, purpose)
                    entries[arguments.layout] = calling.Entry(code)
            return cast(Result, entries[arguments.layout](arguments))

        return call

    return decorate
