"""`manifest.json`: what a bundle holds, where its tensors lie and the order of its steps."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from grammars.languages.isa import SCALAR_MAX
from grammars.target.machine import Target
from grammars.tooling.files import Schema

FORMAT_VERSION = 1
MAX_CYCLE_LIMIT = 1 << 44

Count = Annotated[int, Field(ge=0, le=SCALAR_MAX)]


class Port(Schema):
    """An input of the model."""

    name: str
    shape: tuple[Count, ...]
    dtype: str = Field(pattern=r"^(float32|bool|object|u?int(8|16|32|64))$")


class Piece(Schema):
    """The channels and pixels of a tensor that one core keeps, as rows of `stride` words."""

    core: Count
    address: Count
    channels: tuple[Count, Count]
    pixels: tuple[Count, Count]
    stride: Count
    image_stride: Count


class Tensor(Schema):
    """A feature map. A word `w` stands for `w * 2 ** -fraction_bits`."""

    shape: tuple[Count, ...]
    fraction_bits: int = Field(ge=-200, le=200)
    address: Count | None = None  # in DRAM; None if it never goes there
    image_stride: Count = 0  # words from one entry of axis 0 to the next
    pieces: tuple[Piece, ...] = ()  # in SRAM

    @property
    def images(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def image_words(self) -> int:
        return math.prod(self.shape[1:])


class MeshStep(Schema):
    """A layer that the cores run. `master.cfg` refers to it by `number`."""

    kind: Literal["mesh"] = "mesh"
    number: Count
    name: str
    nodes: tuple[str, ...]
    inputs: tuple[str, ...]
    output: str
    zero_macs: int = 0  # spent on the zeros that a transposed convolution inserts
    cycle_limit: int = Field(ge=1, le=MAX_CYCLE_LIMIT)  # a step is stopped there


class HostNode(Schema):
    name: str
    op: str
    reason: str


class HostStep(Schema):
    """Nodes of `model.onnx` that ONNX Runtime runs, untimed."""

    kind: Literal["host"] = "host"
    nodes: tuple[HostNode, ...]
    outputs: tuple[str, ...]  # those that later steps or the user need


class Manifest(Schema):
    format_version: int = FORMAT_VERSION
    model: str
    target: Target
    conv_only: bool
    inputs: tuple[Port, ...]
    outputs: tuple[str, ...]
    missing_weights: tuple[str, ...]
    image_words: Count  # the length of dram.bin, which is loaded at address 0
    dram_words: Count
    tensors: dict[str, Tensor]
    steps: tuple[Annotated[MeshStep | HostStep, Field(discriminator="kind")], ...]
    free_nodes: tuple[str, ...]  # done by addressing alone
    files: tuple[str, ...]  # everything that cnnc wrote, and so may replace

    @model_validator(mode="after")
    def _fits_memory(self) -> Self:
        if self.image_words > self.dram_words:
            raise ValueError("image_words exceeds dram_words")
        for name, tensor in self.tensors.items():
            extent = (tensor.images - 1) * tensor.image_stride + tensor.image_words
            if tensor.address is not None and tensor.address + extent > self.dram_words:
                raise ValueError(f"tensor {name!r} lies outside the DRAM")
        for step in self.mesh_steps:
            if unknown := {*step.inputs, step.output} - self.tensors.keys():
                raise ValueError(f"step {step.number} uses the unknown tensor {min(unknown)!r}")
        return self

    @property
    def mesh_steps(self) -> list[MeshStep]:
        return [step for step in self.steps if isinstance(step, MeshStep)]

    @property
    def host_nodes(self) -> list[HostNode]:
        return [node for step in self.steps if isinstance(step, HostStep) for node in step.nodes]
