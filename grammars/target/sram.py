"""How an SRAM's energy and area grow with its size.

The figures are from CACTI 7: one port, 512 bits wide, `itrs-lstp` cells, 28 nm, 300 K, no ECC.
"""

from math import floor, log2
from typing import NamedTuple


class Sram(NamedTuple):
    read_pj: float  # each bit, as is the next
    write_pj: float
    area_mm2: float


_SMALLEST_WORDS = 4096  # 8 KiB. Each entry is twice the size of the one before.
_MEASURED = (
    Sram(0.0252, 0.0364, 0.0191),
    Sram(0.0276, 0.0506, 0.0276),
    Sram(0.0328, 0.0793, 0.0447),
    Sram(0.0634, 0.0999, 0.0859),
    Sram(0.1012, 0.1378, 0.2360),
    Sram(0.1628, 0.1793, 0.4021),
    Sram(0.2358, 0.2524, 0.8693),
    Sram(0.3789, 0.3954, 1.8049),
    Sram(0.5030, 0.4796, 3.1404),
    Sram(0.7690, 0.7233, 5.5203),
)


def sram_of(words: int) -> Sram:
    """A power law through the two nearest measured sizes."""
    doublings = log2(words / _SMALLEST_WORDS)
    below = min(max(floor(doublings), 0), len(_MEASURED) - 2)
    pairs = zip(_MEASURED[below], _MEASURED[below + 1], strict=True)
    return Sram(*(small * (large / small) ** (doublings - below) for small, large in pairs))
