"""The sets of homes that each step may have, and the SRAM that they leave it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import product

from compiler.ir.layers import Host
from compiler.ir.operator import Role
from compiler.ir.plans import ALIGNMENT, Home, Homes, Local, Spread, footprint
from compiler.mapping.best.homes import is_small_enough, spread_home
from compiler.mapping.best.units import Unit, Units
from compiler.network_passes.stripe import planar_tensors

_LADDER = 1.4  # the growth from one core count to the next, for tensors that stay local
_CROWDED = 0.6  # of the SRAM
_WIDE = 0.6  # of the cores
_LEFT_FOR_PREFETCH = (0.03, 0.45)  # shares of the free SRAM


def _thin(homes: Sequence[Local], fewest: float) -> list[Local]:
    """A ladder of core counts for each way to cut. A larger mesh only adds rungs."""
    kept = [home for home in homes if len(home.boxes()) == 1 and fewest <= 1]
    for axis in ("channels", "pixels"):
        counts, last = sorted({len(getattr(home, axis)) - 1 for home in homes} - {1}), 1
        for count in counts:
            if count >= _LADDER * last or count == counts[-1]:
                rung = (home for home in homes if len(getattr(home, axis)) - 1 == count)
                kept += rung if count >= min(fewest, counts[-1]) else []
                last = count
    return kept


class Residency:
    def __init__(self, units: Units) -> None:
        self.network, self.target, self.listers = units.network, units.target, units.listers
        self.homes = self._homes()
        self._passing = cache(self._passing_words)

    def _maps(self, unit: Unit) -> dict[Role, str]:
        uses = (
            (each.role, unit[0][each.stage].uses[each.layer_role])
            for each in self.listers[unit].work.operands
        )
        return {role: use.tensor for role, use in uses if use.tensor}

    def _crossing_the_host(self) -> set[str]:
        """Tensors that are alive during a host step, which needs the whole batch."""
        seen: set[str] = set()
        before: set[str] = set()
        crossing = set()
        for step in self.network.steps:
            if isinstance(step, Host):
                before = set(seen)
            else:
                crossing |= before & {*step.inputs, step.output}
                seen.add(step.output)
        return crossing

    def _homes(self) -> Mapping[tuple[str, int], list[Home]]:
        """For each tensor and size of part, the homes that all the layers that touch it can use."""
        network, target = self.network, self.target
        offered: dict[tuple[str, int], dict[Local, set[int]]] = defaultdict(
            lambda: defaultdict(set)
        )
        for unit, lister in self.listers.items():
            for role, tensor in self._maps(unit).items():
                by_home = offered[tensor, unit[1]]
                for home in (own[role] for *_, own in lister.locals if role in own):
                    by_home[home].update(network.positions[layer] for layer in unit[0])
        homes: dict[tuple[str, int], list[Home]] = defaultdict(list)
        stays, crossing = planar_tensors(network) - network.public, self._crossing_the_host()
        for (tensor, entries), by_home in offered.items():
            extent = network.tensors[tensor]
            follows = extent.images % network.batch == 0 and tensor not in crossing
            if tensor in stays and (follows or entries == network.batch):
                part = extent._replace(images=extent.images * entries // network.batch)
                spread = spread_home(part, target)
                shares = target.noc.peer_access and target.mesh.cores > 1
                shares = shares and is_small_enough(spread, part, target)
                usable = [
                    home
                    for home, layers in by_home.items()
                    if layers.issuperset(network.users[tensor])
                    and is_small_enough(home, part, target)
                ]
                # Beside a home that suits every slicing, only wide slicings gain from their own.
                fewest = _WIDE * target.mesh.cores * shares
                homes[tensor, entries] = [*_thin(usable, fewest), *[spread] * shares]
        return homes

    def variants(self, unit: Unit) -> Iterator[tuple[Homes, int]]:
        """Each set of homes, all-DRAM first, with the SRAM that it leaves for buffers."""
        maps, entries, network = self._maps(unit), unit[1], self.network
        tensors, sram, seen = list(dict.fromkeys(maps.values())), self.target.core.sram_words, set()
        for own in ({}, *(own for *_, own in self.listers[unit].locals)):
            usable = [
                [
                    None,
                    *(
                        home
                        for home in self.homes[tensor, entries]
                        if isinstance(home, Spread)
                        or all(own.get(role) == home for role in maps if maps[role] == tensor)
                    ),
                ]
                for tensor in tensors
            ]
            for picks in filter(lambda picks: picks not in seen, product(*usable)):
                seen.add(picks)
                at = dict(zip(tensors, picks, strict=True))
                sizes = [
                    footprint(home, network.tensors[name]) * entries // network.batch
                    for name, home in at.items()
                ]
                # An output may take the place of an input like it. The MILP knows when it can.
                twin = max((size for size in sizes if sizes.count(size) > 1), default=0)
                held = sum(sizes) - twin * (sum(sizes) > _CROWDED * sram)
                free = sram // ALIGNMENT * ALIGNMENT - held - 2 * ALIGNMENT if held else sram
                if free > 0:
                    yield tuple((role, home) for role in maps if (home := at[maps[role]])), free

    def _passing_words(self, unit: Unit) -> list[int]:
        """What tensors that only wait during a step might take: none of them, the least, or all."""
        (span, entries), network = unit, self.network
        touched = {name for layer in span for name in (*layer.inputs, layer.output)}
        sizes = [
            min(footprint(home, network.tensors[name]) for home in homes) * entries // network.batch
            for name in network.alive[network.positions[span[0]]]
            if name not in touched and (homes := self.homes[name, entries])
        ]
        return [0, min(sizes), sum(sizes)] if sizes else [0]

    def rooms(self, unit: Unit, free: int) -> list[int]:
        """The sizes of SRAM worth asking for, largest first."""
        rooms = {free - words for words in self._passing(unit) if words < free}
        sizes = {int(room * (1 - share)) for room in rooms for share in _LEFT_FOR_PREFETCH}
        return [free, *sorted(sizes, reverse=True)[1:]]
