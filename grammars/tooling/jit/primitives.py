"""What kernels can ask of the CPU that Python has no word for. `codegen` has the fast forms."""

from grammars.tooling.arrays import Array

LANES = 16


def lowest_bit(bits: int) -> int:
    """Its position, in a value that is not zero."""
    return (bits & -bits).bit_length() - 1


def multiply_add(sums: Array, words: Array, count: int, weight: int) -> int:
    """`sums += weight * words` in 32 and 16 bits, saturating, for `count` lanes up to LANES.

    Both arrays must have LANES elements whatever the count. Returns how many sums saturated.
    """
    exact = sums[: min(count, LANES)] + weight * words[: min(count, LANES)].astype(int)
    sums[: len(exact)] = exact.clip(-(1 << 31), (1 << 31) - 1)
    return int((sums[: len(exact)] != exact).sum())
