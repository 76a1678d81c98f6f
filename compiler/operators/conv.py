"""Convolutions, as Bytyn et al. compute them: lanes along a row, and a row for each channel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from onnx import NodeProto

from compiler.frontend.graph import attribute, input_of, invalid, operator
from compiler.ir.builder import Builder
from compiler.ir.constants import Constant
from compiler.ir.geometry import Axis, Geometry
from compiler.ir.layers import Shape
from compiler.ir.nest import Compute
from compiler.ir.operator import FILTERS, IFMAP, ComputeCost, Layout, Role, Traits
from compiler.ir.sizes import Patch, Region, Size, Span, ceil_div
from compiler.lowering import views
from compiler.lowering.draft import Draft, StaysOnHost
from compiler.operators.blocks import Block, blocks, move_cycles, store
from compiler.operators.depthwise import Depthwise
from compiler.operators.weighted import BIASES, Weighted, weights_of
from compiler.operators.windows import (
    FLAT,
    image_shapes,
    image_use,
    line_words,
    same_padding,
    window_axes,
)
from grammars.bundle import walks
from grammars.languages.expr import Expr
from grammars.languages.program import Instruction
from grammars.target.machine import Core


@dataclass(frozen=True)
class Conv(Weighted):
    transposed: bool = False  # the weights are in the line buffer, and the biases along the lanes

    name = "conv"
    traits = Traits(sums_channels=True, absorbs_scales=True)

    @property
    def is_dense(self) -> bool:
        geometry = self.geometry
        return geometry.is_pointwise and geometry.output.pixels == geometry.groups == 1

    def needs(self, patch: Patch) -> Region:
        first = patch.group * self.geometry.in_channels + patch.inner.start
        return super().needs(patch)._replace(channels=Span(first, patch.inner.length))

    def operands(self, patch: Patch) -> Mapping[Role, Region]:
        by_column = {BIASES: Region(columns=patch.out.columns)} if self.transposed else {}
        return {**super().operands(patch), **by_column}

    def laid_out(self, layout: Layout) -> Self | None:
        geometry = self.geometry
        if layout == Layout.TRANSPOSED and self.is_dense and not self.channel_scales:
            outputs = Axis(geometry.out_channels, geometry.out_channels)
            swapped = replace(geometry, batch=1, out_channels=geometry.batch, columns=outputs)
            return replace(self, geometry=swapped, transposed=True)
        unit_strides = geometry.rows.stride == geometry.columns.stride == 1
        if layout == Layout.WRAPPED and unit_strides and not geometry.is_pointwise:
            return self if geometry.rows.out > 1 else None
        return super().laid_out(layout)

    def start(self, tile: Compute, block: Block) -> Instruction:
        """What the accumulators hold before the first input channel."""
        if self.transposed:
            return self.load_bias(tile, sram=tile.operands[BIASES].at(0, 0, block.x), **block.size)
        bias = {"sram": self.bias_at(tile, block.channel), "row_stride": self.bias_pitch}
        return self.load_bias(tile, lane_stride=0, **bias, **block.size)

    def accumulate(
        self,
        b: Builder,
        tile: Compute,
        block: Block,
        core: Core,
        multiply: Callable[[], None],
        destination: Mapping[str, Expr],
    ) -> None:
        """One block: from its biases or partial sums, through the MACs, to where it goes."""
        psums = block._replace(x=block.x * core.psum_words).within(tile.result)
        psums |= {"wide": core.psum_words - 1, "shift": tile.setting("psum_shift")}
        b.either(tile.patch.first, self.start(tile, block), Instruction.of("acc_load", 0, **psums))
        multiply()
        self.scale_channels(b, tile, block.channel, row_stride=self.bias_pitch, **block.size)
        spill = Instruction.of("acc_store", 0, **psums)
        b.either(tile.patch.last, store(tile, **destination), spill)

    def write(self, b: Builder, tile: Compute, core: Core) -> None:
        rows, columns, filters = self.geometry.rows, self.geometry.columns, tile.operands[FILTERS]

        def multiply() -> None:
            with b.loop("ky", 0, rows.kernel) as ky:
                row = block.y * tile.row_pitch + ky * rows.dilation
                line = b.let("inputs", tile.source.at(row, 0, block.x * columns.stride))
                weights = b.let("weights", filters.at(0, block.channel, ky * columns.kernel))
                with b.loop("ci", 0, tile.patch.inner.length, keep=True) as ci:
                    inputs, words = (
                        line + ci * tile.source.channel_stride,
                        columns.reach(block.lanes),
                    )
                    b.emit("prefetch", sram=inputs, words=words, stride=columns.stride)
                    with b.loop("kx", 0, columns.kernel, keep=True) as kx:
                        taps = {"row_stride": filters.channel_stride, "tap": kx * columns.dilation}
                        weight = weights + ci * self.geometry.taps + kx
                        b.emit("mac", sram=weight, **taps, **block.size)

        with blocks(b, tile, core) as block:
            self.accumulate(b, tile, block, core, multiply, block.within(tile.result))

    def start_loads(self, outputs: Size, block_rows: Size) -> Size:
        return outputs if self.transposed else block_rows

    def lanes_cost(
        self, patch: Patch, core: Core, width: Size, row_taps: Size, columns: Axis
    ) -> ComputeCost:
        """Of `width` outputs in each row of a patch, whose rows have `row_taps` taps in all."""
        channels, rows = patch.out.channels.length, patch.out.rows.length
        lane_blocks, channel_blocks = ceil_div(width, core.p_ox), ceil_div(channels, core.p_of)
        outputs, block_rows = channels * rows * width, channels * rows * lane_blocks
        wider = core.psum_words - 1
        load_words, store_words = 1 + wider * (1 - patch.first), 1 + wider * (1 - patch.last)
        moves = move_cycles(channels, core, load_words) + move_cycles(channels, core, store_words)
        lines = row_taps * channel_blocks * patch.inner.length
        taps = row_taps * columns.kernel * patch.inner.length * channels
        cycles = lane_blocks * (lines * (columns.stride // 2 + columns.kernel) + rows * moves)
        loads = lines * line_words(columns, width, lane_blocks) + lane_blocks * taps
        loads = loads + patch.first * self.start_loads(outputs, block_rows)
        loads = loads + (1 - patch.first) * outputs * load_words
        if self.channel_scales:
            cycles = cycles + patch.last * rows * lane_blocks * channel_blocks
            loads = loads + patch.last * block_rows
        return ComputeCost(cycles, width * taps, 0, loads, outputs * store_words)

    def cost(self, patch: Patch, core: Core) -> ComputeCost:
        row_taps = patch.out.rows.length * self.geometry.rows.kernel
        width = patch.out.columns.length
        return self.lanes_cost(patch, core, width, row_taps, self.geometry.columns)

    def __str__(self) -> str:
        geometry = self.geometry
        if self.is_dense:
            return f"fc {geometry.in_channels}>{geometry.out_channels}"
        return geometry.describe(self.short_name, geometry.groups * geometry.in_channels)


def filters_of(node: NodeProto, draft: Draft, source: Shape, transposed: bool = False) -> Constant:
    """With four axes."""
    filters, groups = draft.constant(node.input[1]), attribute(node, "group", 1)
    shape = filters.value.shape
    if (
        len(shape) != len(source)
        or tuple(attribute(node, "kernel_shape") or shape[2:]) != shape[2:]
    ):
        raise invalid(node, f"filters of shape {shape} do not fit its input or kernel")
    channels = shape[0] if transposed else shape[1] * groups
    if groups < 1 or channels != source[1] or shape[0] % groups:
        raise invalid(node, f"{groups} group(s) of filters {shape} on an input {source}")
    return filters if len(shape) == 4 else filters.then("reshape", (*shape[:2], 1, shape[2]))


def bias_of(node: NodeProto, draft: Draft, planes: int) -> Constant | None:
    bias = draft.constant(name) if (name := input_of(node, 2)) else None
    if bias and bias.value.shape != (planes,):
        raise invalid(node, f"its bias has the shape {bias.value.shape}, not ({planes},)")
    return bias


def add_filter_layer(
    node: NodeProto,
    draft: Draft,
    source: str,
    axes: Sequence[Axis],
    filters: Constant,
    kind: type[Conv] = Conv,
    nodes: tuple[str, ...] = (),
) -> None:
    groups, (planes, in_channels) = attribute(node, "group", 1), filters.value.shape[:2]
    bias, use = bias_of(node, draft, planes), image_use(node, draft, draft.view(source))
    in_memory_order = tuple(sorted(use.access.channel, key=lambda digit: -digit.stride))
    if groups == 1 and in_memory_order != use.access.channel:  # a shuffle moves into the weights
        wanted, offsets = walks.offsets(in_memory_order), walks.offsets(use.access.channel)
        if len(set(offsets.tolist())) == len(offsets):
            order = offsets.argsort()[wanted.argsort().argsort()]
            filters = filters.then("take", order.tolist(), 1)
            use = use._replace(access=use.access._replace(channel=walks.merged(in_memory_order)))
    batch, (rows, columns) = use.access.extent.images, [FLAT, *axes][-2:]
    op: Weighted = kind(Geometry(batch, groups, in_channels, planes // groups, rows, columns))
    if planes == groups > 1 and in_channels == 1 and kind is Conv:
        op = Depthwise(Geometry(batch, 1, 1, planes, rows, columns))
    result = views.in_order(node.output[0], draft.shape(node.output[0]))
    constants = weights_of(filters, bias)
    draft.add(node, op, {IFMAP: use}, result, constants=constants, nodes=(*nodes, node.name))


def _window(node: NodeProto, draft: Draft) -> tuple[list[Axis], Constant]:
    source, result = image_shapes(node, draft)
    filters = filters_of(node, draft, source)
    bias_of(node, draft, len(filters.value))
    kernel = filters.value.shape[2 - len(source) :]
    axes = [same_padding(node, axis) for axis in window_axes(node, source, result, kernel)]
    return axes, filters


def only_convolutions_read(name: str, draft: Draft, grouped: bool = True) -> bool:
    """Whether every use of a tensor is as the input of a convolution on the mesh."""
    readers = draft.graph.consumers[name]
    if name in draft.graph.outputs or any(operator(reader) != "Conv" for reader in readers):
        return False
    try:
        for reader in readers:
            _window(reader, draft)
    except StaysOnHost:
        return False
    return grouped or all(attribute(reader, "group", 1) == 1 for reader in readers)


def _take(node: NodeProto, draft: Draft) -> None:
    (axes, filters), source = _window(node, draft), node.input[0]
    if before := draft.preludes.get(source):
        source, shape = before.source, draft.shape(before.source)
        axes = [
            replace(axis, size=size, pad=axis.pad + zeros)
            for axis, size, zeros in zip(axes, shape[2:], before.zeros, strict=True)
        ]
        if before.channels:
            filters = filters.then("scatter", 1, before.channels, shape[1])
    add_filter_layer(node, draft, source, axes, filters, nodes=(before.node,) if before else ())
    if before and before.channels:
        draft.count_macs(len(before.channels), shape[1])


TAKES = {"Conv": _take}
