"""A closed-form time and energy for many pipelined plans at once.

It has the causes of the accurate prediction, with averages in place of each transfer. Its job is
to find the few plans that deserve that prediction.
"""

from functools import cached_property, reduce
from operator import add, iadd
from typing import NamedTuple

import numpy as np

from compiler.ir.operator import Role
from compiler.ir.plans import Homes, Spread
from compiler.ir.sizes import Size, larger
from compiler.mapping.best.candidates import Candidates
from compiler.mapping.best.cost import Cost
from compiler.mapping.best.flows import Flows
from compiler.mapping.best.ledgers import Ledger, Ledgers, as_rows
from grammars.target.machine import Target

_HOLD_UP = 0.1  # of the time, when the mesh is as busy as the bottleneck
_SLACK_WEIGHT = 0.015  # of two plans with one bottleneck, prefer that with more slack elsewhere
_CONFIG_BITS = 768  # of a typical configuration packet
# A saturated wormhole mesh keeps about a quarter of its links busy, and a small one more.
_SATURATION, _LINKS_FOR_A_SIDE = 0.25, 2.4


class Estimate(NamedTuple):
    cost: Cost
    idle_cycles: Size  # of the DRAM
    ahead_cycles: Size  # that the step before spends on this one's weights


class _Fixed(NamedTuple):
    """What no home changes."""

    compute_cycles: Size
    compute_pj: Size
    configuring: Size  # NoC cycles until the last core starts
    turn_share: Size  # of all turns
    cores: Size


class Estimator:
    def __init__(self, candidates: Candidates, target: Target) -> None:
        self.flows, self.target = Flows(candidates), target
        self._ledgers = Ledgers(self.flows, target)
        width, height = target.mesh.width, target.mesh.height
        links = 4 * width * height - 2 * (width + height)
        self._usable_links = max(_SATURATION * links, _LINKS_FOR_A_SIDE * (width + height))

    @cached_property
    def _fixed(self) -> _Fixed:
        compute, cores, noc = self.flows.compute, self.flows.cores, self.target.noc
        pj = sum(self._ledgers.pj[name] * getattr(compute, name) for name in compute._fields[1:])
        configuring = cores * (_CONFIG_BITS / noc.flit_bits + noc.header_cycles)
        amounts = (compute.cycles, pj, configuring, 1 / self.flows.cadence.turns, cores)
        return _Fixed(*as_rows(amounts, len(cores)))

    def _time(self, ledger: Ledger) -> tuple[Size, Size]:
        """NoC cycles in all, and those in which the DRAM rests.

        The cores, the DRAM and the mesh each set a limit. The first loads and last stores overlap
        no arithmetic, and the last turn's arithmetic overlaps no load.
        """
        fixed, links = self._fixed, self._usable_links
        computing = (fixed.compute_cycles + ledger.copying) * self.target.clock_ratio
        last_turn = computing * fixed.turn_share
        dram = larger(larger(ledger.read_port, ledger.write_port), ledger.bus)
        dram = dram * self._ledgers.port_crowding
        exposed = larger(
            larger(ledger.exposed_dmani, ledger.exposed_hops / links), ledger.exposed_bus
        )
        limits = (computing + exposed, dram - ledger.exposed_bus + exposed + last_turn)
        in_mesh = (
            larger(larger(ledger.dmani, ledger.peer_ports), ledger.flit_hops / links) + last_turn
        )
        at_the_ends = np.maximum(*limits)
        slowest = np.maximum(at_the_ends, in_mesh)
        # Waits in the mesh come in bursts: the nearer it is to the limit, the more it holds up.
        nearness = np.square(np.square(np.minimum(at_the_ends, in_mesh) / slowest))
        slack = _SLACK_WEIGHT * (add(*limits) + in_mesh - slowest) + _HOLD_UP * slowest * nearness
        return fixed.configuring + slowest + slack + ledger.lag, slowest - dram

    def estimate(self, homes: Homes, forward: tuple[Role, ...], preloaded: bool) -> Estimate:
        target, at, ratio = self.target, dict(homes), self.target.clock_ratio
        first, second, *others = (
            self._ledgers.of(
                each, at.get(each.role), each.own_role in forward, preloaded and each.is_weights
            )
            for each in self.flows.work.operands
        )
        ledger = Ledger(*reduce(iadd, others, first + second))
        cycles, idle = (noc_cycles / ratio for noc_cycles in self._time(ledger))
        spreads = any(isinstance(home, Spread) for home in at.values())
        active = target.mesh.cores if spreads else self._fixed.cores
        cycle_pj = target.energy.idle_pj * active + self._ledgers.pj["cycles"]
        energy_pj = self._fixed.compute_pj + ledger.energy_pj + cycles * cycle_pj
        cost = Cost(cycles, energy_pj, ledger.dram_words.copy())  # or it would keep all rows alive
        return Estimate(cost, idle, ledger.ahead / ratio)
