"""The machine's description. Defaults are the figures of Bytyn et al."""

from functools import cache
from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from grammars.tooling.files import Schema

WORD_BITS = 16
MAX_MESH_SIDE = 32
MAX_TOTAL_SRAM_WORDS = 1 << 28

Position = tuple[int, int]


class Section(Schema):
    model_config = ConfigDict(strict=True)


class Mesh(Section):
    width: int = Field(5, ge=1, le=MAX_MESH_SIDE, description="routers from west to east")
    height: int = Field(5, ge=1, le=MAX_MESH_SIDE, description="routers from north to south")
    cores: int = Field(
        default_factory=lambda mesh: mesh.get("width", 0) * mesh.get("height", 0) - 2,
        ge=1,
        description="populated positions, nearest the DRAM first; default: all",
    )

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        free = self.width * self.height - 2
        if free < 1:
            raise ValueError("a mesh needs three positions: the master, the DRAM and one core")
        if self.cores > free:
            raise ValueError(f"{self.cores} cores do not fit the {free} free positions")
        return self

    @property
    def master(self) -> Position:
        return (0, 0)

    @property
    def dram(self) -> Position:
        return (self.width // 2, self.height // 2)

    @property
    def core_positions(self) -> tuple[Position, ...]:
        """Where core 0, 1, ... stand: nearest the DRAM first, then by row and column."""
        return _by_distance(self)[: self.cores]

    def node(self, position: Position) -> int:
        """The number of the router at a position."""
        return position[1] * self.width + position[0]


@cache
def _by_distance(mesh: Mesh) -> tuple[Position, ...]:
    grid = ((x, y) for y in range(mesh.height) for x in range(mesh.width))
    free = (position for position in grid if position not in (mesh.master, mesh.dram))
    return tuple(sorted(free, key=lambda p: abs(p[0] - mesh.dram[0]) + abs(p[1] - mesh.dram[1])))


class Core(Section):
    p_ox: int = Field(16, ge=1, le=256, description="MAC lanes along the output width")
    p_of: int = Field(8, ge=1, le=256, description="MAC rows along the output channels")
    sram_words: int = Field(
        default_factory=lambda core: 4096 * core.get("p_ox", 1),
        ge=1,
        le=1 << 24,
        description="16-bit words of SRAM; default: 4096 * p_ox",
    )
    sram_words_per_cycle: int = Field(
        default_factory=lambda core: 2 * core.get("p_ox", 1),
        ge=1,
        le=1 << 16,
        description="SRAM bandwidth; default: 2 * p_ox",
    )
    clock_mhz: int = Field(
        default_factory=lambda core: 400 if core.get("p_ox", 1) >= 32 else 500,
        ge=10,
        le=10_000,
        description="default: 500, or 400 from p_ox = 32",
    )
    psum_bits: Literal[16, 32] = Field(16, description="width of a partial sum in memory")
    vector_cycles: int = Field(
        1, ge=1, le=1024, description="cycles for a max, sum or divide on one row of lanes"
    )

    @property
    def psum_words(self) -> int:
        return self.psum_bits // WORD_BITS


class Noc(Section):
    flit_bits: int = Field(64, ge=32, le=1024, multiple_of=32, description="width of a link")
    packet_flits: int = Field(40, ge=3, le=1 << 20, description="with the header and the size")
    buffer_flits: int = Field(16, ge=1, le=1024, description="each input buffer of a router")
    setup_cycles: int = Field(4, ge=0, le=64, description="to route and connect a packet")
    clock_mhz: int = Field(1000, ge=10, le=10_000, description="routers and DRAM interface")
    dmani_buffer_words: int = Field(
        64, ge=1, le=1 << 16, description="each of a DMANI's receive and write buffers"
    )
    peer_access: bool = Field(False, description="DMANIs can reach other cores' SRAM")

    @property
    def flit_words(self) -> int:
        return self.flit_bits // WORD_BITS


class Dram(Section):
    bits_per_cycle: int = Field(64, ge=1, le=1024, description="bus width, at the NoC's clock")


class EnergyCosts(Section):
    idle_pj: float = Field(148.42, ge=0, description="each cycle of each active core")
    mac_pj: float = Field(6.42, ge=0, description="each multiply-accumulate")
    vector_op_pj: float = Field(
        default_factory=lambda energy: energy.get("mac_pj", 0.0),
        ge=0,
        description="each lane of a max, sum, add or divide; default: mac_pj",
    )
    sram_load_pj: float = Field(0.89, ge=0, description="each bit")
    sram_store_pj: float = Field(0.46, ge=0, description="each bit")
    dram_load_pj: float = Field(21.0, ge=0, description="each bit")
    dram_store_pj: float = Field(21.0, ge=0, description="each bit")
    route_pj: float = Field(0.06, ge=0, description="each packet in each router")
    arbitrate_pj: float = Field(0.22, ge=0, description="each packet in each router")
    crossbar_setup_pj: float = Field(0.16, ge=0, description="each header bit in each router")
    crossbar_switch_pj: float = Field(0.03, ge=0, description="each bit in each router")
    buffer_pj: float = Field(0.09, ge=0, description="each bit in each router")
    leak_pj: float = Field(0.43, ge=0, description="each NoC cycle of each router")


class Target(Schema):
    """A mesh with its cores, network, DRAM interface and energy figures."""

    mesh: Mesh = Mesh()
    core: Core = Core()
    noc: Noc = Noc()
    dram: Dram = Dram()
    energy: EnergyCosts = EnergyCosts()

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if self.mesh.cores * self.core.sram_words > MAX_TOTAL_SRAM_WORDS:
            raise ValueError(f"the cores' SRAM is past the limit of {MAX_TOTAL_SRAM_WORDS} words")
        return self

    @property
    def name(self) -> str:
        return f"mesh{self.mesh.width}x{self.mesh.height}"

    @property
    def mac_units(self) -> int:
        return self.mesh.cores * self.core.p_ox * self.core.p_of

    @property
    def clock_ratio(self) -> float:
        """NoC cycles in one core cycle."""
        return self.noc.clock_mhz / self.core.clock_mhz

    @property
    def dmani_flit_cycles(self) -> float:
        """NoC cycles a DMANI needs for a flit: it fills or drains a buffer once a core cycle."""
        words = min(self.noc.dmani_buffer_words, self.core.sram_words_per_cycle)
        return max(1.0, self.noc.flit_words * self.clock_ratio / words)

    @property
    def dram_flit_cycles(self) -> float:
        """NoC cycles the DRAM bus needs for a flit."""
        return max(1.0, self.noc.flit_bits / self.dram.bits_per_cycle)

    @property
    def dram_words_per_cycle(self) -> float:
        """BW_dram, in words for each core cycle."""
        return self.noc.flit_words / self.dram_flit_cycles * self.clock_ratio

    def seconds(self, cycles: float) -> float:
        return cycles / (self.core.clock_mhz * 1e6)
