"""Turns moves of tensors into instructions, according to where each tensor's words lie."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from compiler.ir.builder import Builder, expand
from compiler.ir.nest import Move, Nest
from compiler.ir.operator import Role
from compiler.ir.plans import Home, Local, Spread
from compiler.ir.sizes import Span, ceil_div
from compiler.ir.work import Operand
from grammars.bundle import walks
from grammars.bundle.walks import Walk
from grammars.languages.expr import Expr, Var, maximum, minimum


class Place(NamedTuple):
    operand: Operand
    home: Home = None
    base: Expr | None = None  # its address, unless that is the parameter of its role


def base_of(role: Role) -> Var:
    """The parameter that holds a tensor's address."""
    return Var(f"{role}_at")


def _offset(walk: Walk, index: Expr) -> Expr:
    """Of one entry along an axis."""
    offset: Expr = 0
    for at, (size, stride) in enumerate(reversed(walk), 1):
        offset += (index if at == len(walk) else index % size) * stride
        index //= size
    return offset


class _Stretch(NamedTuple):
    """Entries of a span that are evenly spaced both in SRAM and in the tensor."""

    skip: Expr  # from the start of the span to the first
    length: Expr
    step: int  # between them, in entries of the span
    offset: Expr  # of the first, in the tensor
    stride: int


@contextmanager
def _stretches(b: Builder, walk: Walk, span: Span) -> Iterator[_Stretch]:
    """Each runs along the walk's longest digit: index = (outer * size + along) * step + inner."""
    if len(walk) <= 1:
        yield _Stretch(0, span.length, 1, _offset(walk, span.start), walk[0].stride if walk else 1)
        return
    at = max(reversed(range(len(walk))), key=lambda at: walk[at].size)
    (size, stride), step = walk[at], walks.length(walk[at + 1 :])
    with (
        b.loop("outer", span.start // (size * step), ceil_div(span.end, size * step)) as outer,
        b.loop("inner", 0, step) as inner,
    ):
        origin = b.let("origin", outer * size * step + inner)
        first = b.let("along", maximum(ceil_div(span.start - origin, step), 0))
        count = b.let(
            "along_count", maximum(minimum(ceil_div(span.end - origin, step), size) - first, 0)
        )
        offset = _offset(walk[:at], outer) + first * stride + _offset(walk[at + 1 :], inner)
        yield _Stretch(origin + first * step - span.start, count, step, offset, stride)


@contextmanager
def _pieces(
    b: Builder, name: str, span: Span, size: int, whole: bool
) -> Iterator[tuple[Expr, Span]]:
    """The parts of a span in each block of `size`, with the block's number."""
    if not size or whole:
        yield span.start // size if size else 0, span
        return
    with b.loop(name, span.start // size, ceil_div(span.end, size)) as block:
        begin = b.let(f"{name}_begin", maximum(span.start, block * size))
        yield block, Span(begin, minimum(span.end, (block + 1) * size) - begin)


def _runs(count: Expr, sram_stride: Expr, far_name: str, far_stride: Expr) -> dict[str, Expr]:
    return {} if count == 1 else {"runs": count, "sram_stride": sram_stride, far_name: far_stride}


def _dma(b: Builder, move: Move, **operands: Expr) -> None:
    extras = {"before": move.before, "after": move.after, "chain": move.chain} if move.load else {}
    b.emit("dma_load" if move.load else "dma_store", **operands, **extras)


def _anyhow(b: Builder, move: Move, operand: Operand, base: Expr, port: Expr) -> None:
    """In DRAM, behind one port, with any strides."""
    image, channel, row, column = operand.access
    base += operand.offset + _offset(image, move.image) + _offset(row, move.row)
    move = move if len(channel) <= 1 and operand.has_plain_rows else replace(move, chain=0)
    with (
        _stretches(b, channel, move.channels) as planes,
        _stretches(b, column, move.columns) as run,
    ):
        sram = move.sram + planes.skip * move.sram_stride + run.skip
        pitch = planes.step * move.sram_stride
        dram = base + planes.offset + run.offset
        if run.step == run.stride == 1:
            runs = _runs(planes.length, pitch, "dram_stride", planes.stride)
            _dma(b, move, sram=sram, dram=dram, port=port, words=run.length, **runs)
            return
        runs = _runs(run.length, run.step, "dram_stride", run.stride)
        if move.load and planes.stride == planes.step == len(column) == 1:
            # A transposing load: each run is one column's channels.
            _dma(
                b,
                move,
                sram=sram,
                dram=dram,
                port=port,
                words=planes.length,
                pitch=max(pitch, 1),
                **runs,
            )
            return
        with b.loop("one_plane", 0, planes.length) as plane:
            ends = {"sram": sram + plane * pitch, "dram": dram + plane * planes.stride}
            _dma(b, move, **ends, port=port, words=1, **runs)


def _striped_weights(b: Builder, move: Move, operand: Operand, base: Expr, ports: int) -> None:
    stripes, move = operand.stripes, replace(move, chain=0)
    with (
        _pieces(b, "band", move.channels, stripes.planes, False) as (band, channels),
        _pieces(b, "strip", move.columns, stripes.pixels, False) as (strip, columns),
    ):
        skip = (
            (channels.start - move.channels.start) * move.sram_stride
            + columns.start
            - move.columns.start
        )
        part = replace(move, sram=move.sram + skip, channels=channels, columns=columns)
        _anyhow(b, part, operand, base, (band + strip) % ports)


def _by_pixels(
    b: Builder, move: Move, operand: Operand, base: Expr, home: Spread | None, ports: int
) -> None:
    """A tensor whose runs of pixels lie with different cores, or behind different ports."""
    image, channel, row, _ = operand.access
    size = home.pixels if home else operand.stripes.pixels
    if home:  # each core has shorter planes
        image, channel = (
            tuple(digit._replace(stride=digit.stride // operand.pixels * size) for digit in walk)
            for walk in (image, channel)
        )
    whole, move = operand.rows_fit(size), replace(move, chain=0)
    start = b.let("row_pixel", operand.offset + _offset(row, move.row))
    pixels = Span(start + move.columns.start, move.columns.length)
    with (
        _stretches(b, channel, move.channels) as planes,
        _pieces(b, "owner", pixels, size, whole) as (owner, run),
    ):
        owner = start // size if whole else owner
        sram = move.sram + planes.skip * move.sram_stride + run.start - pixels.start
        plane = base + _offset(image, move.image) + planes.offset
        pitch = planes.step * move.sram_stride
        if home:
            runs = _runs(planes.length, pitch, "remote_stride", planes.stride)
            ends = {"core": home.owner(owner), "sram": sram, "remote": plane + run.start % size}
            with b.when(minimum(run.length, 1)):
                b.emit("dma_get" if move.load else "dma_put", **ends, words=run.length, **runs)
        else:
            runs = _runs(planes.length, pitch, "dram_stride", planes.stride)
            ends = {"sram": sram, "dram": plane + run.start}
            _dma(b, move, **ends, port=owner % ports, words=run.length, **runs)


def _local(b: Builder, move: Move, operand: Operand, base: Expr, home: Local) -> None:
    planes, stride = home.strides
    corners = [channels[0] * stride + pixels[0] for channels, pixels in home.boxes()]
    pixel = _offset(operand.access.row, move.row) + move.columns.start
    kept = base + (move.image * planes + move.channels.start) * stride + pixel
    ends = [(move.sram, move.sram_stride), (kept - b.param(f"{move.role}_corner", corners), stride)]
    (to, to_stride), (source, source_stride) = ends if move.load else reversed(ends)
    sizes = {"words": move.columns.length, "runs": move.channels.length}
    b.emit(
        "copy", sram=to, source=source, sram_stride=to_stride, source_stride=source_stride, **sizes
    )


def address(nest: Nest, places: Mapping[Role, Place], ports: int) -> Nest:
    def write(b: Builder, move: Move) -> None:
        operand, home, base = places[move.role]
        base = base_of(move.role) if base is None else base
        if isinstance(home, Local):
            _local(b, move, operand, base, home)
        elif home or (operand.pixels and operand.stripes.pixels):
            _by_pixels(b, move, operand, base, home, ports)
        elif operand.stripes.planes:
            _striped_weights(b, move, operand, base, ports)
        else:
            _anyhow(b, move, operand, base, operand.stripes.first)

    return expand(nest, Move, write)
