"""The three things that a mapping is judged by."""

from collections.abc import Iterable
from typing import NamedTuple

from compiler.ir.sizes import Size
from grammars.target.energy import Activity, energy_of
from grammars.target.machine import Target


class Cost(NamedTuple):
    """Also a price list: what one of each is worth."""

    cycles: Size = 0.0
    energy_pj: Size = 0.0
    dram_words: Size = 0.0

    @staticmethod
    def of(activity: Activity, target: Target) -> "Cost":
        words = activity.dram_loads + activity.dram_stores
        return Cost(activity.cycles, energy_of(activity, target).total, words)

    @staticmethod
    def total(costs: Iterable["Cost"]) -> "Cost":
        return Cost(*map(sum, zip(*costs, strict=True)))

    def times(self, factor: float) -> "Cost":
        return Cost(*(amount * factor for amount in self))

    def at(self, prices: "Cost") -> Size:
        return sum(amount * price for amount, price in zip(self, prices, strict=True) if price)
