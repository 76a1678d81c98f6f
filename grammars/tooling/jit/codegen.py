"""The process that compiles a kernel: Numba translates it, and LLVM optimises it as a whole."""

import gc
import os
import pickle
import sys
from collections.abc import Iterator
from functools import cache, partial
from importlib import import_module
from itertools import count
from typing import Any

import llvmlite.binding as llvm  # type: ignore[import-untyped]
import numba
from numba import types
from numba.core import cgutils, codegen, typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager
from numba.extending import intrinsic

from grammars.tooling import jit
from grammars.tooling.jit import intrinsics, tables
from grammars.tooling.jit.calling import ENTRY_NAME, Layout, host_machine

# Kernels are plain loops and calls, and need none of Numba's other passes.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.InlineOverloads,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Pipeline(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager = PassManager("kernel")
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]


_translate = partial(
    numba.njit,
    pipeline_class=_Pipeline,
    _nrt=False,  # kernels never allocate, and reference counts would dominate them
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    forceinline=True,
)


def _collect_modules() -> list[Any]:
    """Take each function's LLVM module from Numba, which would assemble every one by itself."""
    modules: list[Any] = []
    codegen.JITCodeLibrary.add_ir_module = lambda _, module: modules.append(module)
    codegen.JITCodeLibrary.finalize = lambda library: setattr(library, "_finalized", True)
    codegen.JITCPUCodegen.set_env = lambda *_: None
    return modules


def _remember_signatures() -> None:
    """Numba would try every one of its definitions of `+` or `[]` anew for each use."""
    resolve = types.Function.get_call_type
    once = cache(lambda callee, context, args: resolve(callee, context, args, {}))
    types.Function.get_call_type = lambda callee, context, args, named: (
        resolve(callee, context, args, named) if named else once(callee, context, tuple(args))
    )


def _type_of(layout: Any) -> Any:
    kind, *details = layout
    if kind == "tuple":
        return types.BaseTuple.from_types([_type_of(part) for part in details[1:]], details[0])
    if kind == "array":
        return tables.Table(numba.from_dtype(details[0]), details[1])
    return numba.from_dtype(details[0]) if kind == "record" else types.int64


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """An argument, from the words that `calling.Arguments` made of it."""
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, k, words) for k in kind])
    if isinstance(kind, tables.Table):
        data = builder.inttoptr(next(words), context.get_value_type(types.CPointer(kind.dtype)))
        return tables.make_table(
            context, builder, kind, data, [next(words) for _ in range(kind.ndim)]
        )
    if isinstance(kind, types.Record):
        return builder.inttoptr(next(words), context.get_value_type(kind))
    return next(words)


def _entry_of(function: Any, layout: Layout) -> str:
    """Translate a function that calls the kernel. Returns its name."""
    kinds, row = _type_of(layout), types.CPointer(types.int64)

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        words = (builder.load(cgutils.gep(builder, values[0], at)) for at in count())
        return _read(context, builder, kinds, words)

    unpack = intrinsic(lambda _, words: (kinds(row), emit))
    entry = _translate(lambda words: 1 if function(*unpack(words)) else 0)
    entry.compile((row,))
    return str(entry.overloads[row,].fndesc.mangled_name)


def _assemble(parts: list[Any], entry: str) -> bytes:
    machine = host_machine()
    module, *others = (llvm.parse_assembly(str(part)) for part in parts)
    for other in others:
        module.link_in(other)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != entry:
            value.linkage = "internal"
    module.get_function(entry).name = ENTRY_NAME
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    declared = {function.name for function in module.functions if function.is_declaration}
    foreign = [name for name in declared - {"sqrt"} if not name.startswith("llvm.")]
    assert not foreign, f"a kernel cannot call {foreign}"
    return bytes(machine.emit_object(module))


def main() -> None:
    """Reads a kernel's module, name and layout, and writes its machine code."""
    gc.disable()
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    modules = _collect_modules()
    _remember_signatures()
    tables.register()
    intrinsics.register()
    jit.translators.append(_translate)
    module, name, layout = pickle.load(sys.stdin.buffer)
    function = _translate(getattr(import_module(module), name).__wrapped__)
    output.write(_assemble(modules, _entry_of(function, layout)))
    output.flush()
    os._exit(0)  # taking Numba's objects apart would take a noticeable time
