"""Turns the arithmetic on a tile into loops over register blocks, down to prefetch and MAC."""

from compiler.ir.builder import Builder, expand
from compiler.ir.layers import Axis, Geometry, Kind
from compiler.ir.nest import Compute, Nest, setting
from compiler.ir.work import Layout, ceil_div
from grammars.languages.expr import Expr, maximum, minimum
from grammars.languages.isa import WORD_MIN
from grammars.languages.program import Instruction
from grammars.target.machine import Core


def line_stride(geometry: Geometry) -> int:
    """A pool with one output column has no use for a strided, and so slower, prefetch."""
    return 1 if geometry.kind.is_pool and geometry.columns.out == 1 else geometry.columns.stride


def _prefetch(b: Builder, op: Compute, address: Expr, lanes: Expr) -> None:
    words = op.geometry.columns.reach(lanes)
    b.emit("prefetch", sram=address, words=words, stride=line_stride(op.geometry))


def _store(op: Compute, address: Expr, **block: Expr) -> Instruction:
    settings = {name: setting(op.geometry.kind, name) for name in ("shift", "low", "high")}
    return Instruction.of("acc_store", 0, sram=address, **block, **settings)


def _load_bias(op: Compute, **operands: Expr) -> Instruction:
    return Instruction.of("acc_load", 0, shift=setting(op.geometry.kind, "bias_shift"), **operands)


def _bias_of(op: Compute, channel: Expr) -> Expr:
    return op.biases + channel * op.geometry.bias_pitch


def _scale_channels(b: Builder, op: Compute, channel: Expr, **block: Expr) -> None:
    if op.geometry.channel_scales:
        with b.when(op.last):
            b.emit("acc_shift", sram=_bias_of(op, channel) + 1, **block)


def _conv(b: Builder, op: Compute, core: Core) -> None:
    geometry, filters = op.geometry, op.filters
    assert filters
    rows, columns = geometry.rows, geometry.columns
    with (
        b.loop("y", 0, op.rows) as y,
        b.tiles("co", "block_rows", (0, op.channels), core.p_of) as (co, height),
        b.tiles("x", "lanes", (0, op.width), core.p_ox) as (x, lanes),
    ):
        size = {"rows": height, "lanes": lanes}
        block = {**size, "row_stride": op.result.channel_stride}
        out = b.let("out", op.result.at(y, co))
        psums = {"sram": out + x * core.psum_words, "wide": core.psum_words - 1, **block}
        psums["shift"] = setting(geometry.kind, "psum_shift")
        bias = _load_bias(
            op, sram=_bias_of(op, co), row_stride=geometry.bias_pitch, lane_stride=0, **size
        )
        if op.layout == Layout.TRANSPOSED:
            bias = _load_bias(op, sram=op.biases + x, **size)
        b.either(op.first, bias, Instruction.of("acc_load", 0, **psums))
        with b.loop("ky", 0, rows.kernel) as ky:
            line = b.let(
                "inputs", op.source.at(y * op.row_pitch + ky * rows.dilation, 0, x * columns.stride)
            )
            weights = b.let("weights", filters.at(0, co, ky * columns.kernel))
            with b.loop("ci", 0, op.in_channels, keep=True) as ci:
                _prefetch(b, op, line + ci * op.source.channel_stride, lanes)
                with b.loop("kx", 0, columns.kernel, keep=True) as kx:
                    taps = {"row_stride": filters.channel_stride, "tap": kx * columns.dilation}
                    b.emit("mac", sram=weights + ci * geometry.taps + kx, **taps, **size)
        _scale_channels(b, op, co, row_stride=geometry.bias_pitch, **size)
        b.either(op.last, _store(op, out + x, **block), Instruction.of("acc_store", 0, **psums))


def _stacked(b: Builder, op: Compute, core: Core) -> None:
    """Each input row is multiplied into all the output rows whose window holds it."""
    rows, columns, filters = op.geometry.rows, op.geometry.columns, op.filters
    assert filters
    with (
        b.loop("co", 0, op.channels) as co,
        b.tiles("y", "block_rows", (0, op.rows), core.p_of) as (y, height),
        b.tiles("x", "lanes", (0, op.width), core.p_ox) as (x, lanes),
    ):
        b.add(_load_bias(op, sram=_bias_of(op, co), lane_stride=0, rows=height, lanes=lanes))
        with b.loop("iy", 0, rows.reach(height)) as iy:
            top = b.let("top", maximum(ceil_div(iy - rows.kernel + 1, rows.stride), 0))
            count = b.let("reached", minimum(iy // rows.stride + 1, height) - top)
            weights = b.let("weights", filters.at(0, co, (iy - top * rows.stride) * columns.kernel))
            _prefetch(b, op, op.source.at(y * rows.stride + iy, co, x * columns.stride), lanes)
            with b.loop("kx", 0, columns.kernel) as kx:
                taps = {"row_stride": -rows.stride * columns.kernel, "tap": kx * columns.dilation}
                b.emit("mac", sram=weights + kx, row=top, rows=count, lanes=lanes, **taps)
        _scale_channels(b, op, co, rows=height, lanes=lanes)
        block = {"rows": height, "lanes": lanes, "row_stride": op.result.row_stride}
        b.add(_store(op, op.result.at(y, co, x), **block))


def _counted(axis: Axis, output: Expr) -> Expr:
    """How many taps of an output's window an average divides by."""
    if axis.counted is None:
        return axis.kernel
    first, end = (ceil_div(edge - output * axis.stride, axis.dilation) for edge in axis.counted)
    return maximum(minimum(end, axis.kernel) - maximum(first, 0), 1)


def _divide(b: Builder, op: Compute, y: Expr, x: Expr, lanes: Expr) -> None:
    rows, columns = op.geometry.rows, op.geometry.columns
    high = b.let("taps_high", _counted(rows, op.origin[0] + y))
    if columns.counted is None:
        b.emit("acc_divide", lanes=lanes, by=high * columns.kernel)
        return
    with b.loop("lane", 0, lanes) as lane:
        b.emit(
            "acc_divide", lane=lane, lanes=1, by=high * _counted(columns, op.origin[1] + x + lane)
        )


def _windows(b: Builder, op: Compute, core: Core) -> None:
    """Pools and depthwise filters: every channel has its own input, so one row works at a time."""
    kind, rows, columns = op.geometry.kind, op.geometry.rows, op.geometry.columns
    with (
        b.loop("y", 0, op.rows) as y,
        b.loop("co", 0, op.channels) as co,
        b.tiles("x", "lanes", (0, op.width), core.p_ox) as (x, lanes),
    ):
        if op.filters:
            b.add(_load_bias(op, sram=_bias_of(op, co), lane_stride=0, lanes=lanes))
        else:
            b.emit("acc_set", lanes=lanes, value=WORD_MIN if kind == Kind.MAX else 0)
        with b.loop("ky", 0, rows.kernel) as ky:
            _prefetch(
                b,
                op,
                op.source.at(y * op.row_pitch + ky * rows.dilation, co, x * columns.stride),
                lanes,
            )
            with b.loop("kx", 0, columns.kernel) as kx:
                tap = {"tap": kx * columns.dilation, "lanes": lanes}
                if op.filters:
                    b.emit("mac", sram=op.filters.at(0, co, ky * columns.kernel + kx), **tap)
                else:
                    b.emit("line_max" if kind == Kind.MAX else "line_sum", **tap)
        if kind == Kind.AVERAGE:
            _divide(b, op, y, x, lanes)
        _scale_channels(b, op, co, lanes=lanes)
        b.add(_store(op, op.result.at(y, co, x), lanes=lanes))


def _elementwise(b: Builder, op: Compute, core: Core) -> None:
    kind = op.geometry.kind
    with (
        b.loop("y", 0, op.rows) as y,
        b.tiles("co", "block_rows", (0, op.channels), core.p_of) as (co, height),
        b.tiles("x", "lanes", (0, op.width), core.p_ox) as (x, lanes),
    ):
        size = {"rows": height, "lanes": lanes}
        terms = [("acc_load", op.source, "a_shift"), ("acc_add", op.residual, "b_shift")]
        for name, term, shift in terms:
            if term:
                scale = setting(kind, shift) if kind == Kind.ADD else 0
                b.emit(
                    name,
                    sram=term.at(y, co, x),
                    row_stride=term.channel_stride,
                    shift=scale,
                    **size,
                )
        b.add(_store(op, op.result.at(y, co, x), row_stride=op.result.channel_stride, **size))


def vectorise(nest: Nest, core: Core) -> Nest:
    def write(b: Builder, op: Compute) -> None:
        if op.geometry.kind == Kind.CONV:
            _conv(b, op, core)
        elif op.geometry.kind in (Kind.ADD, Kind.COPY):
            _elementwise(b, op, core)
        elif op.layout == Layout.STACKED:
            _stacked(b, op, core)
        else:
            _windows(b, op, core)

    return expand(nest, Compute, write)
