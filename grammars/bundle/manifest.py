"""`manifest.json`: what a bundle holds, where its tensors lie and the order of its steps."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from grammars.bundle import walks
from grammars.bundle.walks import Walk
from grammars.languages.isa import SCALAR_MAX
from grammars.target.machine import Target
from grammars.tooling.files import Schema

FORMAT_VERSION = 2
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


class Stripes(Schema):
    """Word `x` of plane `c` is behind DRAM port `(first + c / planes + x / pixels) % ports`.

    A term whose divisor is 0 is left out.
    """

    planes: Count = 0
    pixels: Count = 0
    first: Count = 0


class StripedWeights(Schema):
    """Filters of `dram.bin` that are dealt out among the ports. All the rest is behind port 0."""

    address: Count
    planes: Count
    plane_words: Count
    stripes: Stripes


class Tensor(Schema):
    """A feature map. A word `w` stands for `w * 2 ** -fraction_bits`."""

    shape: tuple[Count, ...]
    fraction_bits: int = Field(ge=-200, le=200)
    address: Count | None = None  # in DRAM; None if it never goes there
    image_stride: Count = 0  # words from one entry of axis 0 to the next
    pieces: tuple[Piece, ...] = ()  # in SRAM, for the entries of the batch that are being run
    extra_bits: tuple[Annotated[int, Field(ge=0, le=400)], ...] = ()  # for each entry of axis 1
    stripes: Stripes = Stripes()
    # A tensor that is a view of another has the size and stride of each digit of each axis.
    within: str | None = None
    offset: Count = 0
    axes: tuple[Walk, ...] = ()

    @property
    def images(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def image_words(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def words(self) -> int:
        return math.prod(self.shape)


class MeshStep(Schema):
    """Fused layers that the cores run, once. `master.cfg` refers to it by `number`."""

    kind: Literal["mesh"] = "mesh"
    number: Count
    name: str
    nodes: tuple[str, ...]
    inputs: tuple[str, ...]
    output: str
    entries: tuple[Count, Count] | None = None  # of the batch, if this runs only a part of it
    zero_macs: int = 0  # beyond the model's: repeated at halos, or spent on padding
    cycle_limit: int = Field(ge=1, le=MAX_CYCLE_LIMIT)  # a step is stopped there


class HostNode(Schema):
    name: str
    op: str
    reason: str


class HostStep(Schema):
    """Nodes of `model.onnx` that ONNX Runtime runs, untimed."""

    kind: Literal["host"] = "host"
    nodes: tuple[HostNode, ...]
    inputs: tuple[str, ...] = ()  # that it reads from the mesh's memory
    outputs: tuple[str, ...]  # those that later steps or the user need
    trip: bool = False  # whether it works on the mesh's results, for the mesh


class Unavoidable(Schema):
    """The words that cross the DRAM ports under any mapping."""

    weights: Count = 0
    inputs: Count = 0
    outputs: Count = 0
    unread_macs: int = Field(0, ge=0)  # those of the model's MACs whose results nothing reads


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
    unavoidable: Unavoidable = Unavoidable()
    striped_weights: tuple[StripedWeights, ...] = ()
    batch: Count = 1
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
            if tensor.within is not None:
                self._check_view(name, tensor)
            elif tensor.extra_bits and len(tensor.extra_bits) != math.prod(tensor.shape[1:2]):
                raise ValueError(f"tensor {name!r} needs extra_bits for each of its channels")
            elif tensor.address is not None and tensor.address + extent > self.dram_words:
                raise ValueError(f"tensor {name!r} lies outside the DRAM")
        for step in self.mesh_steps:
            if unknown := {*step.inputs, step.output} - self.tensors.keys():
                raise ValueError(f"step {step.number} uses the unknown tensor {min(unknown)!r}")
        for block in self.striped_weights:
            if block.address + block.planes * block.plane_words > self.dram_words:
                raise ValueError("striped_weights lie outside the DRAM")
        return self

    def _check_view(self, name: str, tensor: Tensor) -> None:
        owner, (low, high) = self.tensors.get(tensor.within or ""), walks.reach(tensor.axes)
        inside = (
            owner
            and not owner.within
            and -tensor.offset <= low
            and tensor.offset + high < owner.words
        )
        if not inside or tuple(map(walks.length, tensor.axes)) != tensor.shape:
            raise ValueError(f"tensor {name!r} does not lie within {tensor.within!r}")

    @property
    def mesh_steps(self) -> list[MeshStep]:
        return [step for step in self.steps if isinstance(step, MeshStep)]

    @property
    def rows(self) -> list[MeshStep]:
        """Each step once, however many parts of the batch it runs on."""
        return [step for step in self.mesh_steps if not step.entries or step.entries[0] == 0]

    @property
    def host_steps(self) -> list[HostStep]:
        return [step for step in self.steps if isinstance(step, HostStep)]

    @property
    def trips(self) -> list[HostStep]:
        """The host steps that take what the mesh has made, and give it something back."""
        return [step for step in self.host_steps if step.trip]

    @property
    def host_words(self) -> int:
        names = (name for step in self.host_steps for name in (*step.inputs, *step.outputs))
        return sum(self.tensors[name].words for name in names if name in self.tensors)

    @property
    def host_nodes(self) -> list[HostNode]:
        return [node for step in self.host_steps for node in step.nodes]
