"""What an array is inside a kernel: an address and a shape, in C order.

It has `len`, `shape`, indices that are not negative, and slices of step 1 along its first axis.
Numba's own arrays take seven words or more, and test every index for its sign, which would double
the time to compile and run. `NUMBA_BOUNDSCHECK=1` checks the indices.
"""

import operator
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)


class Table(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"Table({dtype}, {ndim})")

    def at(self, index: Any) -> Any:
        """The type of what an index selects."""
        if isinstance(index, types.SliceType):
            return None if index.has_step else self
        parts = index.types if isinstance(index, types.BaseTuple) else (index,)
        if len(parts) > self.ndim or not all(isinstance(part, types.Integer) for part in parts):
            return None
        return Table(self.dtype, self.ndim - len(parts)) if len(parts) < self.ndim else self.dtype


class _Model(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, table: Table) -> None:
        shape = types.UniTuple(types.int64, table.ndim)
        super().__init__(manager, table, [("data", types.CPointer(table.dtype)), ("shape", shape)])


def make_table(context: Any, builder: Any, table: Table, data: Any, shape: list[Any]) -> Any:
    parts = (data, cgutils.pack_array(builder, shape))
    return cgutils.make_anonymous_struct(builder, parts, context.get_value_type(table))


def _locate(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address and the shape of what an index selects."""
    shape = cgutils.unpack_tuple(builder, builder.extract_value(values[0], 1))
    if isinstance(kinds[1], types.SliceType):
        start, stop = (builder.extract_value(values[1], field) for field in range(2))
        stop = builder.select(builder.icmp_signed("<", stop, shape[0]), stop, shape[0])
        offset, rest, left = start, shape[1:], [builder.sub(stop, start), *shape[1:]]
    else:
        parts = [(values[1], kinds[1])]
        if isinstance(kinds[1], types.BaseTuple):
            parts = list(zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True))
        offset, rest, left = None, shape[len(parts) :], shape[len(parts) :]
        for (value, kind), size in zip(parts, shape, strict=False):
            index = context.cast(builder, value, kind, types.int64)
            if context.enable_boundscheck:
                with builder.if_then(builder.icmp_unsigned(">=", index, size), likely=False):
                    context.call_conv.return_user_exc(builder, IndexError)
            offset = index if offset is None else builder.add(builder.mul(offset, size), index)
    for size in rest:
        offset = builder.mul(offset, size)
    return builder.gep(builder.extract_value(values[0], 0), [offset]), left


def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, shape = _locate(context, builder, signature.args, values)
    if shape:
        return make_table(context, builder, signature.return_type, address, shape)
    return context.unpack_value(builder, signature.return_type, address)


def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, _ = _locate(context, builder, signature.args, values)
    table, _, kind = signature.args
    context.pack_value(
        builder, table.dtype, context.cast(builder, values[2], kind, table.dtype), address
    )
    return context.get_dummy_value()


def _length(_context: Any, builder: Any, _signature: Any, values: Any) -> ir.Value:
    return builder.extract_value(values[0], [1, 0])


def _type_of_get(table: Any, index: Any) -> Any:
    return table.at(index) if isinstance(table, Table) else None


def _type_of_set(table: Any, index: Any, value: Any) -> Any:
    fits = isinstance(table, Table) and isinstance(table.at(index), types.Number)
    return types.none if fits else None


def _type_of_length(table: Any) -> Any:
    return types.int64 if isinstance(table, Table) else None


def register() -> None:
    register_model(Table)(_Model)
    make_attribute_wrapper(Table, "shape", "shape")
    type_callable(operator.getitem)(lambda _: _type_of_get)
    type_callable(operator.setitem)(lambda _: _type_of_set)
    type_callable(len)(lambda _: _type_of_length)
    lower_builtin(operator.getitem, Table, types.Any)(_get)
    lower_builtin(operator.setitem, Table, types.Any, types.Any)(_set)
    lower_builtin(len, Table)(_length)
