"""A network as the mesh sees it: windowed layers, host steps, and tensors that share memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from math import inf, prod
from typing import Any

import numpy as np

from grammars.bundle.manifest import HostNode
from grammars.tooling.arrays import Array

Shape = tuple[int, ...]


class Kind(StrEnum):
    CONV = "conv"
    DEPTHWISE = "depthwise"
    MAX = "maxpool"
    AVERAGE = "avgpool"
    ADD = "add"
    COPY = "copy"

    @property
    def has_weights(self) -> bool:
        return self in (Kind.CONV, Kind.DEPTHWISE)

    @property
    def is_pool(self) -> bool:
        return self in (Kind.MAX, Kind.AVERAGE)

    @property
    def channelwise(self) -> bool:
        """Whether each output channel depends on the same input channel alone."""
        return self != Kind.CONV


@dataclass(frozen=True)
class Axis:
    """How a window slides along the height or the width.

    Output `o` reads positions `o * stride + k * dilation` of the padded input, in which element
    `i` stands at `pad + i * upsample`.
    """

    size: int
    out: int
    kernel: int = 1
    stride: int = 1
    dilation: int = 1
    pad: int = 0
    upsample: int = 1
    counted: tuple[int, int] | None = None  # the padded positions that an average divides by

    @property
    def span(self) -> int:
        return (self.kernel - 1) * self.dilation + 1

    def reach(self, outputs: Any) -> Any:
        """The padded positions under a run of outputs."""
        return (outputs - 1) * self.stride + self.span

    @property
    def is_padded(self) -> bool:
        return self.upsample > 1 or self.pad > 0 or self.reach(self.out) > self.pad + self.size

    @property
    def is_pointwise(self) -> bool:
        return self == Axis(self.size, self.size)

    @property
    def elements_read(self) -> int:
        """How many stored elements lie under some tap."""
        touched = np.zeros(self.reach(self.out), bool)
        for tap in range(0, self.span, self.dilation):
            touched[tap :: self.stride][: self.out] = True
        stored = self.pad + np.arange(self.size) * self.upsample
        return int(touched[stored[(stored >= 0) & (stored < len(touched))]].sum())


@dataclass(frozen=True)
class Geometry:
    """A layer's loop bounds. A channelwise layer has one group, and one input for each output."""

    kind: Kind
    batch: int
    groups: int
    in_channels: int  # N_if, in each group
    out_channels: int  # N_of, in each group
    rows: Axis
    columns: Axis
    channel_scales: bool = False  # each output channel has its own shift, stored after its bias

    @property
    def taps(self) -> int:
        return self.rows.kernel * self.columns.kernel

    @property
    def input_planes(self) -> int:
        return self.out_channels if self.kind.channelwise else self.groups * self.in_channels

    @property
    def output_planes(self) -> int:
        return self.groups * self.out_channels

    @property
    def output_words(self) -> int:
        return self.batch * self.output_planes * self.rows.out * self.columns.out

    @property
    def weight_words(self) -> int:
        return self.output_planes * self.in_channels * self.taps if self.kind.has_weights else 0

    @property
    def bias_pitch(self) -> int:
        """Words for each output channel in the biases."""
        return self.kind.has_weights + self.channel_scales

    @property
    def parameter_words(self) -> int:
        return self.weight_words + self.output_planes * self.bias_pitch

    @property
    def executed_macs(self) -> int:
        return self.batch * self.weight_words * self.rows.out * self.columns.out

    @property
    def macs(self) -> int:
        """The model's MACs: a transposed convolution's inserted zeros do not count."""
        if self.rows.upsample == self.columns.upsample == 1:
            return self.executed_macs
        real = self.batch * self.weight_words * self.rows.size * self.columns.size
        return min(real, self.executed_macs)

    @property
    def is_pointwise(self) -> bool:
        return self.rows.is_pointwise and self.columns.is_pointwise

    @property
    def is_dense(self) -> bool:
        """Whether this is a fully connected layer."""
        single_pixel = self.is_pointwise and self.rows.size == self.columns.size == 1
        return self.kind == Kind.CONV and self.groups == 1 and single_pixel

    def __str__(self) -> str:
        rows, columns = self.rows, self.columns
        if self.is_dense:
            return f"fc {self.in_channels}>{self.out_channels}"
        words = ["dw" if self.kind == Kind.DEPTHWISE else self.kind.removesuffix("pool")]
        if self.kind.has_weights or self.kind.is_pool:
            stride = f"/{columns.stride}" if columns.stride > 1 else ""
            words.append(f"{rows.kernel}x{columns.kernel}{stride}")
        sources = "" if self.kind.channelwise else f"{self.input_planes}>"
        return " ".join([*words, f"{sources}{self.output_planes}x{rows.out}x{columns.out}"])


@dataclass(frozen=True, eq=False)
class Weights:
    """Filters and biases. The scale is kept apart, so that folding never touches the filters."""

    filters: Array  # [output plane, input channel, row, column]
    scale: Array  # [output plane]
    bias: Array

    def then(self, scale: Array, shift: Array) -> "Weights":
        return Weights(self.filters, self.scale * scale, self.bias * scale + shift)


@dataclass(frozen=True, eq=False)
class Layer:
    """One operator on the mesh, with what was folded into it."""

    name: str
    nodes: tuple[str, ...]
    geometry: Geometry
    inputs: tuple[str, ...]  # two for an add
    output: str
    weights: Weights | None = None
    low: float = -inf
    high: float = inf
    unclipped: str | None = None  # the tensor before a folded activation


@dataclass(frozen=True)
class Host:
    """Consecutive nodes that stay on the host."""

    nodes: tuple[HostNode, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclass(frozen=True)
class Alias:
    """A tensor that lies inside another, `offset` words from the start of each of its images."""

    parent: str
    offset: int = 0
    strided: bool = False  # its images are as far apart as its parent's


@dataclass(frozen=True)
class Network:
    steps: tuple[Layer | Host, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    shapes: Mapping[str, Shape]  # of every tensor that the mesh stores
    aliases: Mapping[str, Alias]
    copies: Mapping[str, str]  # tensors that the model lacks, and the ones that they equal
    free_nodes: tuple[str, ...]

    @cached_property
    def layers(self) -> list[Layer]:
        return [step for step in self.steps if isinstance(step, Layer)]

    def root(self, tensor: str) -> tuple[str, int]:
        """The tensor that owns the memory, and the offset into it."""
        offset = 0
        while alias := self.aliases.get(tensor):
            tensor, offset = alias.parent, offset + alias.offset
        return tensor, offset

    def image_stride(self, tensor: str) -> int:
        while (alias := self.aliases.get(tensor)) and alias.strided:
            tensor = alias.parent
        return prod(self.shapes[tensor][1:])
