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
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager
from numba.extending import intrinsic, lower_builtin, type_callable

from grammars.tooling import jit
from grammars.tooling.jit import tables
from grammars.tooling.jit.calling import ENTRY_NAME, Layout, host_machine
from grammars.tooling.jit.primitives import LANES, lowest_bit, multiply_add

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


def _emit_lowest_bit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    return builder.cttz(values[0], cgutils.true_bit)


def _emit_multiply_add(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    narrow, wide = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))

    def lanes_of(table: Any, kind: Any) -> Any:
        return builder.bitcast(builder.extract_value(table, 0), kind.as_pointer())

    def in_every_lane(value: Any) -> Any:
        first = builder.insert_element(
            wide(None), builder.trunc(value, wide.element), wide.element(0)
        )
        return builder.shuffle_vector(first, first, wide(None))

    sums_at, words_at = lanes_of(values[0], wide), lanes_of(values[1], narrow)
    sums, words = (
        builder.load(sums_at, align=4),
        builder.sext(builder.load(words_at, align=2), wide),
    )
    in_use = builder.icmp_signed("<", wide(list(range(LANES))), in_every_lane(values[2]))
    products = builder.select(in_use, builder.mul(words, in_every_lane(values[3])), wide(None))
    add = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(wide, [wide, wide]), f"llvm.sadd.sat.v{LANES}i32"
    )
    held = builder.call(add, [sums, products])
    builder.store(held, sums_at, align=4)
    saturated = builder.icmp_signed("!=", held, builder.add(sums, products))
    return builder.zext(
        builder.ctpop(builder.bitcast(saturated, ir.IntType(LANES))), ir.IntType(64)
    )


def _register_primitives() -> None:
    def type_of_multiply_add(sums: Any, words: Any, count: Any, weight: Any) -> Any:
        return types.int64(
            tables.Table(types.int32, 1), tables.Table(types.int16, 1), *[types.int64] * 2
        )

    type_callable(lowest_bit)(lambda _: lambda bits: types.int64(types.int64))
    lower_builtin(lowest_bit, types.int64)(_emit_lowest_bit)
    type_callable(multiply_add)(lambda _: type_of_multiply_add)
    lower_builtin(multiply_add, types.VarArg(types.Any))(_emit_multiply_add)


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
    _register_primitives()
    jit.translators.append(_translate)
    module, name, layout = pickle.load(sys.stdin.buffer)
    function = _translate(getattr(import_module(module), name).__wrapped__)
    output.write(_assemble(modules, _entry_of(function, layout)))
    output.flush()
    os._exit(0)  # taking Numba's objects apart would take a noticeable time
