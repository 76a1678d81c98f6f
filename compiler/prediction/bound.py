"""The time below which no mapping of a step can go."""

from dataclasses import dataclass
from math import ceil

from compiler.ir.plans import Task
from compiler.ir.work import Role
from grammars.target.machine import Target


@dataclass(frozen=True)
class Bound:
    mac_cycles: int  # every MAC unit of every core busy
    dram_words: int  # the weights, and each needed word of the feature maps that lie in DRAM, once
    dram_cycles: int

    @property
    def cycles(self) -> int:
        return max(self.mac_cycles, self.dram_cycles)


def lower_bound(task: Task, target: Target) -> Bound:
    geometry = task.layers[0].geometry
    work = task.choice.work
    homes = task.choice.homes
    pixels_read = geometry.rows.elements_read * geometry.columns.elements_read
    maps = {
        Role.IFMAP: geometry.batch * geometry.input_planes * pixels_read,
        Role.RESIDUAL: geometry.output_words * work.has_residual,
        Role.OFMAP: task.layers[-1].geometry.output_words,
    }
    words = geometry.parameter_words
    words += sum(size for role, size in maps.items() if homes.of(role) is None)
    return Bound(
        ceil(geometry.macs / target.mac_units), words, ceil(words / target.dram_words_per_cycle)
    )
