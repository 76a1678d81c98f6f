"""The mapping method of Bytyn et al.: a tiling for each slice, then the slicing and the cores.

Each of the two choices is one MILP for the whole network.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from compiler.ir.layers import Network
from compiler.ir.plans import Choice, PaperPlan, Task, Tile
from compiler.ir.sizes import ceil_div
from compiler.ir.work import Work
from compiler.mapping.goal import Objective
from compiler.mapping.milp import Milp, chosen, dot, total
from compiler.mapping.paper import equations as cost
from compiler.mapping.paper.tilings import SliceShape, choose_tilings, tilings
from compiler.mapping.pins import FREE, Pin, Pins, refusal, too_little_sram
from compiler.nest_passes.tile_paper import share
from compiler.prediction.events import spread
from grammars.errors import InputError
from grammars.target.machine import Target
from grammars.tooling.arrays import Array

MAX_SLICE_SIZES = 512  # along one axis; past it, only the smallest size for each slice count


def _multiples(length: int, lanes: int) -> list[int]:
    sizes = np.arange(1, length // lanes + 1) * lanes
    if len(sizes) > MAX_SLICE_SIZES:
        sizes = sizes[np.diff(ceil_div(length, sizes), prepend=0) != 0]
    return sizes.tolist() or [length]


def slice_sizes(work: Work, pin: Pin, target: Target) -> list[SliceShape]:
    """The set T. One core takes the layer whole."""
    lengths, core = (work.geometry.out_channels, work.geometry.columns.out), target.core
    pinned = (pin.slice_size.out_channels, pin.slice_size.out_width)
    tiles = (pin.tile.out_channels or 1, pin.tile.out_width or 1)
    axes = []
    for length, lanes, size, tile in zip(
        lengths, (core.p_of, core.p_ox), pinned, tiles, strict=True
    ):
        free = [length] if target.mesh.cores == 1 else _multiples(length, lanes)
        axes.append([size] if size else [n for n in free if n >= tile] or [length])
    if work.stages[0].traits.whole_channels:
        axes[0] = [lengths[0]]
    return list(product(axes[0], axes[1]))


def _check_pin(name: str, work: Work, pin: Pin) -> None:
    size, tile = pin.slice_size, pin.tile
    limits = {
        "slice_size.out_channels": (size.out_channels, work.geometry.out_channels),
        "slice_size.out_width": (size.out_width, work.geometry.columns.out),
        "tile.out_channels": (tile.out_channels, size.out_channels or work.geometry.out_channels),
        "tile.out_width": (tile.out_width, size.out_width or work.geometry.columns.out),
        "tile.in_channels": (tile.in_channels, work.geometry.in_channels),
        "tile.out_rows": (tile.out_rows, 1),
    }
    for field, (value, limit) in limits.items():
        if (value or 0) > limit:
            raise refusal(name, f"{field} is {value}, and can be at most {limit}")


def _waves(cores: int) -> list[int]:
    return sorted({min(1 << power, cores) for power in range(cores.bit_length() + 1)})


def wave_plans(
    work: Work, size: SliceShape, tile: Tile, pin: Pin, target: Target
) -> Iterator[PaperPlan]:
    """The waving scheme. Groups run one after another, unless one alone cannot fill the mesh."""
    core, available = target.core, pin.cores or target.mesh.cores
    most = ceil_div(work.geometry.out_channels, core.p_of) * ceil_div(
        work.geometry.columns.out, core.p_ox
    )
    teams = max(min(work.geometry.groups, target.mesh.cores // most), 1)
    teams = teams if available % teams == 0 or not pin.cores else 1
    slices = ceil_div(work.geometry.out_channels, size[0]) * ceil_div(
        work.geometry.columns.out, size[1]
    )
    for cores in sorted({min(wave, slices) for wave in _waves(available // teams)}):
        if pin.cores in (None, cores * teams):
            yield PaperPlan(tile, *size, cores, teams)


def many_core_terms(work: Work, plans: Sequence[PaperPlan], target: Target) -> tuple[Array, Array]:
    """For each plan, the busiest core's compute cycles and all cores' flits, after stitching."""
    depths, widths, cores, teams, *tiles = np.array(
        [(p.slice_channels, p.slice_width, p.team_cores, p.teams, *p.tile) for p in plans]
    ).T
    plan_of, seat = spread(cores)
    across = ceil_div(work.geometry.columns.out, widths)[plan_of]
    slices = across * ceil_div(work.geometry.out_channels, depths)[plan_of]
    begin, end = (share(slices, cores[plan_of], member) for member in (seat, seat + 1))

    # From here on, each entry is one core's stitched slices of one band of channels.
    core_of, rank = spread(ceil_div(end, across) - begin // across)
    plan_of, across, begin, end = (values[core_of] for values in (plan_of, across, begin, end))
    band, depth, width = begin // across + rank, depths[plan_of], widths[plan_of]
    left = np.maximum(begin - band * across, 0) * width
    right = np.minimum(np.minimum(end - band * across, across) * width, work.geometry.columns.out)
    box = (np.minimum(work.geometry.out_channels - band * depth, depth), right - left)
    tile = Tile(*(sizes[plan_of] for sizes in tiles))

    per_core = np.bincount(core_of, cost.compute_cycles(work, *box, tile, target))
    busiest = np.maximum.reduceat(per_core, np.cumsum(cores) - cores)
    flits = np.bincount(plan_of, cost.flits(work, *box, tile, target))
    return busiest * ceil_div(work.geometry.groups, teams), flits * work.geometry.groups


def choose_plans(
    problems: Sequence[tuple[Work, Sequence[PaperPlan]]], target: Target
) -> list[PaperPlan]:
    milp, objective, picks = Milp(), [], []
    for work, plans in problems:
        cycles, flits = many_core_terms(work, plans, target)
        transfer = flits * target.noc.flit_bits / target.dram.bits_per_cycle
        # Drop plans that another beats on both terms. Of equal sums, fewer cores and flits win.
        order = np.lexsort((np.array([plan.cores for plan in plans]), cycles, transfer))
        front = order[np.diff(np.minimum.accumulate(cycles[order]), prepend=np.inf) < 0]
        front = front[np.unique((cycles + transfer)[front], return_index=True)[1]]
        pick = milp.one_of(len(front))
        milp.require(dot((plans[at].cores for at in front), pick) <= target.mesh.cores)
        objective += [dot(cycles[front], pick), dot(transfer[front], pick)]
        picks.append((pick, [plans[at] for at in front]))
    milp.minimise(total(objective))
    return [plans[chosen(pick)[0]] for pick, plans in picks]


def map_paper(network: Network, objective: Objective, pins: Pins, target: Target) -> list[Task]:
    if objective not in (Objective.MIN_COMP, Objective.MIN_DRAM):
        raise InputError(
            f"--strategy paper has min-comp and min-dram, not {objective}", "use --strategy best"
        )
    keys = [(Work.of((layer,), network), pins.get(layer.name, FREE)) for layer in network.layers]
    names = {
        key: layer.name for key, layer in reversed(list(zip(keys, network.layers, strict=True)))
    }
    shortlists = {}
    for work, pin in dict.fromkeys(keys):
        _check_pin(names[work, pin], work, pin)
        sizes = slice_sizes(work, pin, target)
        for size, shortlist in tilings(work, sizes, pin, objective, target).items():
            shortlists[work, pin, size] = shortlist
            if shortlist[0].sram_words > target.core.sram_words:
                raise too_little_sram(
                    names[work, pin], pin, shortlist[0].sram_words, target.core.sram_words
                )
    tiles = choose_tilings(list(shortlists.values()), target.core.sram_words)
    options: dict[tuple[Work, Pin], list[PaperPlan]] = {key: [] for key in keys}
    for (work, pin, size), tile in zip(shortlists, tiles, strict=True):
        options[work, pin] += wave_plans(work, size, tile, pin, target)
    for (work, pin), plans in options.items():
        if not plans:
            raise refusal(names[work, pin], f"it has fewer slices than the {pin.cores} cores")
    problems = [(work, plans) for (work, _), plans in options.items()]
    best = dict(zip(options, choose_plans(problems, target), strict=True))
    return [
        Task((layer,), Choice(key[0], best[key]), network.batch)
        for layer, key in zip(network.layers, keys, strict=True)
    ]
