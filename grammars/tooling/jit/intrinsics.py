"""The `primitives` as LLVM code.

`Sums` are ROWS vectors, in which each sum has SAFE_SUM added: it is safe while that is not
negative. One more vector gathers their signs. Rows that are not in use repeat the last that is.
"""

from collections.abc import Callable, Iterator
from functools import reduce, wraps
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from grammars.tooling.jit import primitives
from grammars.tooling.jit.primitives import LANES, ROWS, SAFE_SUM
from grammars.tooling.jit.tables import Table

_WORDS, _WIDE = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))
_SUMS = ir.ArrayType(_WIDE, ROWS + 1)
_OFFSET = _WIDE([SAFE_SUM] * LANES)
_INDEX = ir.IntType(64)


class _SumsType(types.Type):  # type: ignore[misc]
    pass


def _in_every_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_WIDE(None), value, _WIDE.element(0))
    return builder.shuffle_vector(first, first, _WIDE(None))


def _element(builder: Any, table: Any, offset: Any) -> Any:
    return builder.gep(builder.extract_value(table, 0), [offset])


def _rows(builder: Any, shape: Any) -> list[Any]:
    last = builder.sub(builder.extract_value(shape, 0), _INDEX(1))
    rows = map(_INDEX, range(ROWS))
    return [builder.select(builder.icmp_signed("<", last, row), last, row) for row in rows]


def _lanes_in_use(builder: Any, shape: Any) -> Any:
    lanes = builder.trunc(builder.extract_value(shape, 1), _WIDE.element)
    return builder.icmp_signed("<", _WIDE(list(range(LANES))), _in_every_lane(builder, lanes))


def _places(builder: Any, block: Any, lane: Any, shape: Any) -> Iterator[Any]:
    pitch = builder.extract_value(block, [1, 1])
    for row in _rows(builder, shape):
        first = _element(builder, block, builder.add(builder.mul(row, pitch), lane))
        yield builder.bitcast(first, _WIDE.as_pointer())


def _packed(builder: Any, rows: list[Any], signs: Any) -> Any:
    return cgutils.pack_array(builder, [*rows, reduce(builder.or_, rows, signs)])


def _lowest_bit(builder: Any, bits: Any) -> Any:
    return builder.cttz(bits, cgutils.true_bit)


def _load_sums(builder: Any, block: Any, lane: Any, shape: Any) -> Any:
    in_use = _lanes_in_use(builder, shape)
    loaded = (builder.load(place, align=4) for place in _places(builder, block, lane, shape))
    rows = [builder.add(builder.select(in_use, row, _WIDE(None)), _OFFSET) for row in loaded]
    return _packed(builder, rows, _WIDE(None))


def _add_products(
    builder: Any, sums: Any, words: Any, weights: Any, first: Any, stride: Any, shape: Any
) -> Any:
    *before, signs = cgutils.unpack_tuple(builder, sums)
    words_at = builder.bitcast(_element(builder, words, _INDEX(0)), _WORDS.as_pointer())
    operand = builder.sext(builder.load(words_at, align=2), _WIDE)
    operand, after = builder.select(_lanes_in_use(builder, shape), operand, _WIDE(None)), []
    for old, row in zip(before, _rows(builder, shape), strict=True):
        address = builder.add(first, builder.mul(row, stride))
        weight = builder.sext(builder.load(_element(builder, weights, address)), _WIDE.element)
        after.append(builder.add(old, builder.mul(operand, _in_every_lane(builder, weight))))
    return _packed(builder, after, signs)


def _store_sums(builder: Any, sums: Any, block: Any, lane: Any, shape: Any) -> Any:
    *rows, signs = cgutils.unpack_tuple(builder, sums)
    unsafe = builder.bitcast(builder.icmp_signed("<", signs, _WIDE(None)), ir.IntType(LANES))
    safe = builder.icmp_unsigned("==", unsafe, unsafe.type(0))
    with builder.if_then(safe):
        in_use = _lanes_in_use(builder, shape)
        for row, place in zip(rows, _places(builder, block, lane, shape), strict=True):
            kept = builder.select(in_use, builder.sub(row, _OFFSET), builder.load(place, align=4))
            builder.store(kept, place, align=4)
    return safe


def _define(primitive: Callable[..., Any], signature: Any, emit: Callable[..., Any]) -> None:
    type_callable(primitive)(lambda _: wraps(primitive)(lambda *_: signature))
    lower_builtin(primitive, *signature.args)(lambda _, builder, __, args: emit(builder, *args))


def register() -> None:
    register_model(_SumsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _SUMS))
    sums, number = _SumsType("Sums"), types.int64
    block, words = Table(types.int32, 2), Table(types.int16, 1)
    shape = types.UniTuple(number, 2)
    _define(primitives.lowest_bit, number(number), _lowest_bit)
    _define(primitives.load_sums, sums(block, number, shape), _load_sums)
    _define(primitives.add_products, sums(sums, words, words, number, number, shape), _add_products)
    _define(primitives.store_sums, types.boolean(sums, block, number, shape), _store_sums)
