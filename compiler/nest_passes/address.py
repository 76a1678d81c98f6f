"""Turns moves of tensors into instructions, according to where each tensor lives."""

from compiler.ir.builder import Builder, expand
from compiler.ir.nest import Move, Nest
from compiler.ir.plans import Homes, Local, Spread, widest
from compiler.ir.work import Layout, Role, View, ceil_div
from grammars.languages.expr import Expr, Var, maximum, minimum
from grammars.target.machine import Core


def base_of(role: Role) -> Var:
    """The parameter that holds a tensor's address."""
    return Var(f"{role}_at")


def stride_of(role: Role) -> Var:
    """The parameter that holds the distance between a tensor's images."""
    return Var(f"{role}_stride")


def _runs(move: Move, far_name: str, far_stride: Expr) -> dict[str, Expr]:
    if move.channels == 1:
        return {}
    return {"runs": move.channels, "sram_stride": move.sram_stride, far_name: far_stride}


def _dram(b: Builder, move: Move, view: View, transposed: bool) -> None:
    plane_stride: Expr = view.height * view.width
    if transposed and move.role in (Role.FILTERS, Role.RESIDUAL, Role.OFMAP):
        plane_stride = stride_of(move.role)  # these planes are the batch
    address = base_of(move.role) + move.image * stride_of(move.role) + move.channel * plane_stride
    operands = _runs(move, "dram_stride", plane_stride)
    operands |= {"sram": move.sram, "dram": address + move.row * view.width + move.column}
    if move.load:
        b.emit(
            "dma_load",
            words=move.words,
            before=move.before,
            after=move.after,
            pitch=move.pitch,
            chain=move.chain,
            **operands,
        )
    else:
        b.emit("dma_store", words=move.words, **operands)


def _spread(b: Builder, move: Move, view: View, home: Spread) -> None:
    first = b.let("pixel", move.row * view.width + move.column)
    end = first + move.words
    owners = ceil_div(minimum(end, view.height * view.width), home.pixels)
    with b.loop("owner", first // home.pixels, owners) as owner:
        begin = b.let("piece", maximum(first, owner * home.pixels))
        plane = move.image * view.planes + move.channel
        operands = _runs(move, "remote_stride", home.pixels) | {
            "core": owner,
            "sram": move.sram + (begin - first) * move.pitch,
            "remote": base_of(move.role) + plane * home.pixels + begin % home.pixels,
            "words": minimum(end, (owner + 1) * home.pixels) - begin,
        }
        if move.load:
            b.emit("dma_get", pitch=move.pitch, **operands)
        else:
            b.emit("dma_put", **operands)


def _local(b: Builder, move: Move, view: View, home: Local) -> None:
    stride = widest(home.pixels)
    corners = [channels[0] * stride + pixels[0] for channels, pixels in home.boxes()]
    plane = move.image * widest(home.channels) + move.channel
    kept = base_of(move.role) + plane * stride + move.row * view.width + move.column
    ends = [(move.sram, move.sram_stride), (kept - b.param(f"{move.role}_corner", corners), stride)]
    (to, to_stride), (source, source_stride) = ends if move.load else reversed(ends)
    strides = {"sram_stride": to_stride, "source_stride": source_stride}
    b.emit("copy", sram=to, source=source, words=move.words, runs=move.channels, **strides)


def address(nest: Nest, homes: Homes, core: Core) -> Nest:
    def write(b: Builder, move: Move) -> None:
        view = nest.work.view(move.role, core.psum_words)
        match homes.of(move.role):
            case Spread() as home:
                _spread(b, move, view, home)
            case Local() as home:
                _local(b, move, view, home)
            case None:
                _dram(b, move, view, nest.work.layout == Layout.TRANSPOSED)

    return expand(nest, Move, write)
