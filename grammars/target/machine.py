"""The machine's description. Defaults are the figures of Bytyn et al."""

from math import ceil
from typing import Literal, Self, TypeAlias

from pydantic import ConfigDict, Field, field_validator, model_validator

from grammars.target import placement
from grammars.target.sram import sram_of
from grammars.tooling.files import Schema

WORD_BITS = 16
TICKS = 256  # an interface that is slower than a link keeps its pace in these parts of a cycle
MAX_MESH_SIDE = 32
MAX_DRAM_PORTS = 32
MAX_READS_IN_FLIGHT = 64
MAX_TOTAL_SRAM_WORDS = 1 << 28

Position: TypeAlias = placement.Position


class Section(Schema):
    model_config = ConfigDict(strict=True)

    def following(self, **defaults: object) -> Self:
        """With other defaults for the fields that are not set, which stay not set."""
        unset = {name: new for name, new in defaults.items() if name not in self.model_fields_set}
        copy = self.model_copy()
        vars(copy).update(unset)
        return copy


class Mesh(Section):
    width: int = Field(5, ge=1, le=MAX_MESH_SIDE, description="routers from west to east")
    height: int = Field(5, ge=1, le=MAX_MESH_SIDE, description="routers from north to south")
    cores: int = Field(
        default_factory=lambda mesh: mesh.get("width", 0) * mesh.get("height", 0) - 2,
        ge=1,
        description="populated positions, nearest the DRAM first; default: all",
    )
    numbering: Literal["auto", "nearest", "spiral"] = Field(
        "auto", description="the order of the cores' numbers; auto leaves it to the compiler"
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
        return placement.MASTER

    @property
    def centre(self) -> Position:
        """Where a lone DRAM interface stands by default."""
        return (self.width // 2, self.height // 2)

    def node(self, position: Position) -> int:
        """The number of the router at a position."""
        return position[1] * self.width + position[0]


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
    reads_in_flight: int = Field(
        1, ge=1, le=MAX_READS_IN_FLIGHT, description="unanswered requests of a DMANI"
    )
    router: Literal["paper", "hermes"] = Field("paper", description='"paper" or "hermes"')

    @property
    def header_cycles(self) -> int:
        """How long a router holds up a header that meets no other. HERMES has its own timing."""
        return 6 if self.router == "hermes" else self.setup_cycles

    @property
    def link_flit_cycles(self) -> float:
        """Cycles a link needs for each flit of a stream: a credit takes two to come back."""
        return max(1.0, 2 / self.buffer_flits)

    @property
    def flit_words(self) -> int:
        return self.flit_bits // WORD_BITS


class Dram(Section):
    bits_per_cycle: int = Field(64, ge=1, le=1024, description="bus width, at the NoC's clock")
    ports: int = Field(
        default_factory=lambda: 1,
        ge=1,
        le=MAX_DRAM_PORTS,
        description="interfaces, each with a bus; default: 1, or one for each position",
    )
    positions: tuple[Position, ...] = Field(
        default_factory=tuple,
        max_length=MAX_DRAM_PORTS,
        description="[x, y] of each interface; default: spread over rows and columns",
    )
    latency_ns: float = Field(0.0, ge=0, le=100_000, description="from a request to its first word")

    @field_validator("positions", mode="before")
    @classmethod
    def _as_pairs(cls, given: object) -> object:
        if not (given and isinstance(given, list | tuple)) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in given
        ):
            raise ValueError("expected a list of [x, y], such as [[1, 1], [3, 3]]")
        return tuple(map(tuple, given))

    def placed_in(self, mesh: Mesh) -> Self:
        """With the number of interfaces and their positions both filled in, and checked."""
        dram = self.following(ports=len(self.positions) or 1)
        if dram.ports > mesh.width * mesh.height - 2:
            raise ValueError(
                f"{dram.ports} DRAM ports and the master leave no core in a "
                f"{mesh.width}x{mesh.height} mesh; use fewer ports or a larger mesh"
            )
        if "positions" not in dram.model_fields_set:
            spread = placement.spread_ports(mesh.width, mesh.height, dram.ports)
            return dram.following(positions=spread)
        if len(dram.positions) != dram.ports:
            raise ValueError(
                f"dram.ports is {dram.ports}, but dram.positions lists {len(dram.positions)}; "
                "give a position for each port, or set only one of the two"
            )
        for number, (x, y) in enumerate(dram.positions):
            if not (0 <= x < mesh.width and 0 <= y < mesh.height):
                limits = f"x is from 0 to {mesh.width - 1}, and y from 0 to {mesh.height - 1}"
                raise ValueError(f"dram.positions: [{x}, {y}] is off the mesh; {limits}")
            if (x, y) in (mesh.master, *dram.positions[:number]):
                other = "the master" if (x, y) == mesh.master else "another port"
                raise ValueError(f"dram.positions: [{x}, {y}] is taken by {other}; choose another")
        return dram


class AreaCosts(Section):
    sram_scale: float = Field(1.0, gt=0, le=1000, description="times CACTI's area at 28 nm")
    mac_mm2: float = Field(0.002, ge=0, le=1000, description="each MAC unit, with its registers")
    core_mm2: float = Field(0.1, ge=0, le=1000, description="each core's sequencer and DMANI")
    buffer_bit_mm2: float = Field(3e-6, ge=0, le=1000, description="each bit of a router's buffers")
    crossbar_bit_mm2: float = Field(1e-4, ge=0, le=1000, description="each router and flit bit")
    dram_port_mm2: float = Field(0.5, ge=0, le=1000, description="each DRAM interface")
    dram_bit_mm2: float = Field(0.015, ge=0, le=1000, description="each bit of each DRAM bus")

    def of_sram(self, core: Core) -> float:
        return self.sram_scale * sram_of(core.sram_words).area_mm2

    def of_logic(self, core: Core) -> float:
        return self.core_mm2 + self.mac_mm2 * core.p_ox * core.p_of


class EnergyCosts(Section):
    idle_pj: float = Field(
        default_factory=lambda: 148.42,
        ge=0,
        description="each cycle of each active core; default: follows its area",
    )
    mac_pj: float = Field(6.42, ge=0, description="each multiply-accumulate")
    vector_op_pj: float = Field(
        default_factory=lambda energy: energy.get("mac_pj", 0.0),
        ge=0,
        description="each lane of a max, sum, add or divide; default: mac_pj",
    )
    sram_load_pj: float = Field(
        default_factory=lambda: 0.89, ge=0, description="each bit; default: follows sram_words"
    )
    sram_store_pj: float = Field(
        default_factory=lambda: 0.46, ge=0, description="each bit; default: follows sram_words"
    )
    dram_load_pj: float = Field(21.0, ge=0, description="each bit")
    dram_store_pj: float = Field(21.0, ge=0, description="each bit")
    route_pj: float = Field(0.06, ge=0, description="each packet in each router")
    arbitrate_pj: float = Field(0.22, ge=0, description="each packet in each router")
    crossbar_setup_pj: float = Field(0.16, ge=0, description="each header bit in each router")
    crossbar_switch_pj: float = Field(0.03, ge=0, description="each bit in each router")
    buffer_pj: float = Field(0.09, ge=0, description="each bit in each router")
    leak_pj: float = Field(0.43, ge=0, description="each NoC cycle of each router")

    def scaled_to(self, core: Core, area: AreaCosts) -> Self:
        """The prices that are not set go from the paper's core to this one."""
        paper, prices = Core(), EnergyCosts()
        sram, paper_sram = sram_of(core.sram_words), sram_of(paper.sram_words)
        size, paper_size = (area.of_sram(each) + area.of_logic(each) for each in (core, paper))
        return self.following(
            idle_pj=round(prices.idle_pj * size / paper_size, 4),
            sram_load_pj=round(prices.sram_load_pj * sram.read_pj / paper_sram.read_pj, 4),
            sram_store_pj=round(prices.sram_store_pj * sram.write_pj / paper_sram.write_pj, 4),
        )


class Target(Schema):
    """A mesh with its cores, network, DRAM interfaces, and figures for energy and area."""

    mesh: Mesh = Mesh()
    core: Core = Core()
    noc: Noc = Noc()
    dram: Dram = Dram()
    energy: EnergyCosts = EnergyCosts()
    area: AreaCosts = AreaCosts()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        """Fill in the defaults that follow another section, and check across sections."""
        dram = self.dram.placed_in(self.mesh)
        free = self.mesh.width * self.mesh.height - 1 - dram.ports
        energy = self.energy.scaled_to(self.core, self.area)
        vars(self).update(dram=dram, mesh=self.mesh.following(cores=free), energy=energy)
        if self.mesh.cores > free:
            raise ValueError(
                f"{self.mesh.cores} cores do not fit the {free} positions that the master and "
                f"{dram.ports} DRAM ports leave; lower mesh.cores, or leave it out"
            )
        if self.mesh.cores * self.core.sram_words > MAX_TOTAL_SRAM_WORDS:
            raise ValueError(f"the cores' SRAM is past the limit of {MAX_TOTAL_SRAM_WORDS} words")
        return self

    @property
    def name(self) -> str:
        return f"mesh{self.mesh.width}x{self.mesh.height}"

    @property
    def dram_positions(self) -> tuple[Position, ...]:
        return self.dram.positions

    @property
    def core_positions(self) -> tuple[Position, ...]:
        """Where core 0, 1, ... stand: nearest a DRAM interface first, or along a spiral."""
        mesh = self.mesh
        seats = placement.seat_cores(mesh.width, mesh.height, self.dram.positions)[: mesh.cores]
        return placement.spiral(seats, mesh.centre) if mesh.numbering == "spiral" else seats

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
    def dram_latency_cycles(self) -> int:
        """In whole NoC cycles."""
        return ceil(round(self.dram.latency_ns * self.noc.clock_mhz / 1000, 6))

    @property
    def dram_words_per_cycle(self) -> float:
        """BW_dram of all ports together, in words for each core cycle."""
        return self.noc.flit_words / self.dram_flit_cycles * self.clock_ratio * self.dram.ports

    def seconds(self, cycles: float) -> float:
        return cycles / (self.core.clock_mhz * 1e6)
