"""Packets on the NoC: their lengths, and the flits of `master.bin`. See docs/packets.md."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any

from grammars.errors import BundleError
from grammars.languages.master import Config
from grammars.target.machine import Noc, Position, Target

OVERHEAD_FLITS = 2  # the header and the size
# An address travels in the spare bits of those two, as it does for a write. So a read request
# has no payload, and neither has a signal or a report of completion.
REQUEST_FLITS = NOTICE_FLITS = OVERHEAD_FLITS
CELL_BITS = 32
_LEADING_CELLS = 2  # the step and the program come before the parameters

# The parameter names of each program. A program's number is its rank among the sorted names.
Signatures = Mapping[str, Sequence[str]]


class Kind(IntEnum):
    CONFIG = 1  # the last, or only, packet of a configuration
    CONFIG_PART = 2
    DONE = 3
    READ = 4
    DATA = 5
    WRITE = 6
    SIGNAL = 7


def packet_words(noc: Noc) -> int:
    """The most words that one packet carries."""
    return (noc.packet_flits - OVERHEAD_FLITS) * noc.flit_words


def packetise(words: Any, noc: Noc) -> tuple[Any, Any]:
    """The packets and payload flits that carry a transfer, or an array of transfers."""
    return -(-words // packet_words(noc)), -(-words // noc.flit_words)


def config_words(param_count: int) -> int:
    """The length of a configuration in 16-bit words."""
    return 2 * (_LEADING_CELLS + param_count)


def _header(kind: Kind, source: Position, destination: Position) -> int:
    return kind << 24 | source[1] << 18 | source[0] << 12 | destination[1] << 6 | destination[0]


def encode(configs: Iterable[Config], signatures: Signatures, target: Target) -> bytes:
    """The flits that the master sends, each in little-endian order."""
    numbers = {name: number for number, name in enumerate(sorted(signatures))}
    flit_cells = target.noc.flit_bits // CELL_BITS
    packet_cells = packet_words(target.noc) // 2
    gap = [0] * (flit_cells - 1)
    stream: list[int] = []
    for config in configs:
        cells = [config.step, numbers[config.program]]
        cells += [config.params[name] for name in signatures[config.program]]
        cells += [0] * (-len(cells) % flit_cells)
        while cells:
            payload, cells = cells[:packet_cells], cells[packet_cells:]
            kind = Kind.CONFIG_PART if cells else Kind.CONFIG
            header = _header(kind, target.mesh.master, config.core)
            stream += [header, *gap, len(payload) // flit_cells, *gap, *payload]
    return struct.pack(f"<{len(stream)}i", *stream)


def decode(data: bytes, signatures: Signatures, target: Target) -> tuple[Config, ...]:
    """The configurations that a stream of flits holds."""
    names, flit_cells = sorted(signatures), target.noc.flit_bits // CELL_BITS
    stream = struct.unpack_from(f"<{len(data) // 4}i", data)
    configs: list[Config] = []
    cells: list[int] = []
    at = 0
    try:
        while at < len(stream):
            header, size = stream[at], max(stream[at + flit_cells], 0)
            at += (OVERHEAD_FLITS + size) * flit_cells
            cells += stream[at - size * flit_cells : at]
            if header >> 24 == Kind.CONFIG:
                step, number, *values = cells
                declared = signatures[names[number]]
                params = dict(zip(declared, values[: len(declared)], strict=True))
                configs.append(Config(step, (header & 63, header >> 6 & 63), names[number], params))
                cells = []
    except (IndexError, ValueError):
        raise BundleError(f"master.bin is damaged in packet {len(configs)}") from None
    if cells or 4 * at != len(data):
        raise BundleError("master.bin ends in the middle of a packet")
    return tuple(configs)
