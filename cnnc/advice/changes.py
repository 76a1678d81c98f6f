"""The changes that an architect would try. None moves the core's clock, so cycles compare."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from grammars.target.machine import MAX_DRAM_PORTS, MAX_MESH_SIDE, Core, Target
from grammars.target.placement import spread_ports


@dataclass(frozen=True)
class Idea:
    description: str
    fields: Mapping[str, Any]
    removes: bool = False  # it only takes hardware away

    @staticmethod
    def of(parts: Sequence["Idea"]) -> "Idea":
        return Idea(
            " + ".join(part.description for part in parts),
            {name: value for part in parts for name, value in part.fields.items()},
            all(part.removes for part in parts),
        )


def _peer_access(target: Target) -> Iterator[Idea]:
    has = target.noc.peer_access
    yield Idea(f"{'no ' * has}peer access", {"noc.peer_access": not has}, removes=has)


def _ports(target: Target) -> Iterator[Idea]:
    now, most = target.dram.ports, min(MAX_DRAM_PORTS, target.mesh.width * target.mesh.height - 2)
    for ports in (2 * now, 4 * now, now // 2):
        if 1 <= ports <= most:
            yield Idea(f"{ports} DRAM port{'s' * (ports > 1)}", {"dram.ports": ports}, ports < now)


def _widths(target: Target) -> Iterator[Idea]:
    """The narrower of a link and the DRAM's bus limits both, so they change together."""
    link, bus = target.noc.flit_bits, target.dram.bits_per_cycle
    now = min(link, bus)
    for bits in (2 * now, 4 * now, now // 2, now):
        flit_bits = -(-bits // 32) * 32
        fields = {"noc.flit_bits": flit_bits, "dram.bits_per_cycle": bits}
        if 32 <= bits <= 1024 and (flit_bits, bits) != (link, bus):
            text = "links and bus" if bits == flit_bits else "bus"
            yield Idea(f"{bits}-bit {text}", fields, removes=bits <= now)


def _sram(target: Target) -> Iterator[Idea]:
    now = target.core.sram_words
    for description, words in (
        ("twice the SRAM", 2 * now),
        ("4 times the SRAM", 4 * now),
        ("half the SRAM", now // 2),
        ("a quarter of the SRAM", now // 4),
    ):
        if words:
            yield Idea(description, {"core.sram_words": words}, removes=words < now)


def _mac_arrays(target: Target) -> Iterator[Idea]:
    """By default the SRAM's size and the clock follow the lanes. Here they stay as they are."""
    core = target.core
    lanes, rows = core.p_ox, core.p_of
    for p_ox, p_of in (
        (lanes, 2 * rows),
        (2 * lanes, rows),
        (lanes // 2, 2 * rows),
        (lanes, rows // 2),
        (lanes // 2, rows),
    ):
        if not (1 <= p_ox <= 256 and 1 <= p_of <= 256):
            continue
        shape = {"p_ox": p_ox, "p_of": p_of}
        usual = Core.model_validate(core.model_dump(exclude_unset=True) | shape)
        if usual.clock_mhz < core.clock_mhz:  # so wide an array cannot keep up
            continue
        kept = core.model_dump(include={"sram_words", "clock_mhz"})
        fields = {name: size for name, size in shape.items() if size != getattr(core, name)}
        fields |= {name: value for name, value in kept.items() if value != getattr(usual, name)}
        yield Idea(
            f"{p_ox}x{p_of} MAC arrays",
            {f"core.{name}": value for name, value in fields.items()},
            removes=p_ox <= lanes and p_of <= rows,
        )


def _meshes(target: Target) -> Iterator[Idea]:
    for step in (1, 3, -1, -2):
        width, height = target.mesh.width + step, target.mesh.height + step
        has_room = width * height >= target.dram.ports + 2
        if has_room and min(width, height) >= 1 and max(width, height) <= MAX_MESH_SIDE:
            fields = {"mesh.width": width, "mesh.height": height}
            yield Idea(f"{width}x{height} mesh", fields, removes=step < 0)


def _reads_in_flight(target: Target) -> Iterator[Idea]:
    now = target.noc.reads_in_flight
    if target.dram.latency_ns and now < 64:
        reads = min(4 * now, 64)
        yield Idea(f"{reads} reads in flight", {"noc.reads_in_flight": reads})


def single_changes(target: Target) -> list[list[Idea]]:
    """In groups of alternatives. Ideas from different groups can be combined."""
    kinds = (_peer_access, _ports, _widths, _sram, _mac_arrays, _meshes, _reads_in_flight)
    return [list(kind(target)) for kind in kinds]


def fields_for(idea: Idea, target: Target) -> dict[str, Any]:
    """An idea's fields, and new values for those that the user fixed and that it would break."""
    fields = dict(idea.fields)
    if not fields.keys() & {"mesh.width", "dram.ports"}:
        return fields
    width = fields.get("mesh.width", target.mesh.width)
    height = fields.get("mesh.height", target.mesh.height)
    ports = fields.get("dram.ports", target.dram.ports)
    free = width * height - 1 - ports
    if "positions" in target.dram.model_fields_set and free > 0:
        fields["dram.positions"] = spread_ports(width, height, ports)
    if "cores" in target.mesh.model_fields_set:
        grows = width > target.mesh.width
        fields["mesh.cores"] = free if grows else min(free, target.mesh.cores)
    return fields
