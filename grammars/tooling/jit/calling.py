"""Loading a kernel's machine code, and handing it its arguments as a row of 64-bit words."""

import ctypes
import operator
from collections.abc import Hashable
from typing import Any

import llvmlite.binding as llvm  # type: ignore[import-untyped]
import numpy as np

from grammars.tooling.arrays import Array

ENTRY_NAME = "kernel"

# An argument's type: ("array", dtype, ndim), ("record", dtype), ("int",) or ("tuple", class, ...).
Layout = tuple[Hashable, ...]

# Numba's calling convention: a status, from where to put the result and an exception.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)


def host_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        *host_cpu(), opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def host_cpu() -> tuple[str, str]:
    """Its name and its features."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        return llvm.get_host_cpu_name(), ""


class Arguments:
    """An array becomes its address and its shape, and a record its address."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.words: list[int] = []
        self.copies: list[tuple[Array, Array]] = []  # of arrays that are not contiguous
        self.layout = self._add(values)

    def _add(self, value: Any) -> Layout:
        if isinstance(value, tuple):
            return ("tuple", type(value), *map(self._add, value))
        if isinstance(value, np.void):
            self.words.append(np.frombuffer(value, np.uint8).ctypes.data)
            return ("record", value.dtype)
        if not isinstance(value, np.ndarray):
            self.words.append(operator.index(value))
            return ("int",)
        if not value.flags.c_contiguous:
            self.copies.append((value, value.copy()))
            value = self.copies[-1][1]
        self.words += (value.ctypes.data, *value.shape)
        return ("array", value.dtype, value.ndim)


class Entry:
    """A kernel that is ready to run."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._function = _SIGNATURE(self._engine.get_function_address(ENTRY_NAME))

    def __call__(self, arguments: Arguments) -> bool:
        words = (ctypes.c_int64 * len(arguments.words))(*arguments.words)
        result, exception = ctypes.c_int64(), ctypes.c_void_p()
        if self._function(ctypes.byref(result), ctypes.byref(exception), words):
            raise IndexError("a kernel's index is out of bounds")
        for original, copy in arguments.copies:
            if original.flags.writeable:
                original[...] = copy
        return bool(result.value)
