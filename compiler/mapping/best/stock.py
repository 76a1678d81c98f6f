"""Lets many steps that leave the DRAM idle stock the SRAM with weights for one later step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

from compiler.ir.layers import Network
from compiler.ir.plans import ALIGNMENT, Choice, Share, Task
from compiler.ir.work import Work
from compiler.mapping.best.offers import Offer, Query
from compiler.mapping.best.options import Option
from compiler.mapping.best.shortlist import Shortlister
from compiler.mapping.pins import FREE, Pins
from compiler.network_passes.place_sram import Fragmented, free_words, place_sram
from compiler.prediction.predict import Prediction
from grammars.target.machine import Target

_BUSY = 0.8  # of its time on the DRAM, for a step to gain from a stock
_USABLE_IDLE = 0.6  # of the time in which a step computes and the DRAM rests
_WORTH_TRYING = 0.01  # of the network's time
_SHARES = 64
_ROOMS = (1, 0.8, 0.5)  # of the free SRAM, which may lie in pieces


def _spare_cycles(task: Task, prediction: Prediction) -> float:
    if task.choice.ahead or prediction.dram_share >= _BUSY:
        return 0
    idle = min(1 - prediction.dram_share, prediction.compute_share)
    return float(_USABLE_IDLE * idle * prediction.activity.cycles)


def _preloading(
    option: Option, work: Work, most: int, own: int, pins: Pins, target: Target
) -> Offer | None:
    """The step's best plan if loading ahead were free, with `most` words loaded on each core."""
    choice, name = option.offer.choice, option.span[0].name
    lister = Shortlister(name, work, pins.get(name, FREE), optional=False, target=target)
    query = Query(option.query.prices, own, felt=0, early_words=most)
    lister.narrow([(choice.homes, query)])
    lister.allow([choice.homes])
    return next(iter(lister.shortlist(choice.homes, query, 1)), None)


def _lent(tasks: Sequence[Task], at: int, later: Choice, spare: Sequence[float]) -> list[Task]:
    """With each step before `at` loading a share that follows its spare time."""
    cuts = [round(_SHARES * each / sum(spare)) for each in accumulate(spare, initial=0)]
    own = tasks[at].choice
    goes_on = replace(later, ahead=own.ahead, spreads_ahead=own.spreads_ahead)
    lent = [*tasks[:at], replace(tasks[at], choice=goes_on)]
    for step, begin, end in zip(range(at - len(spare), at), cuts, cuts[1:], strict=False):
        if end > begin:
            share = Share(begin, end, _SHARES)
            lent[step] = tasks[step].with_choice(ahead=later, spreads_ahead=True, ahead_share=share)
            lent[step] = replace(lent[step], ahead_by=at - step)
    return [*lent, *tasks[at + 1 :]]


def stocked(
    picked: Sequence[Option],
    tasks: Sequence[Task],
    network: Network,
    pins: Pins,
    target: Target,
    predict: Callable[[Choice], Prediction],
) -> list[Task] | None:
    """The same steps with a stock for the one that waits longest for weights, if that may pay."""
    alone = [predict(option.offer.choice) for option in picked]
    wanting = [
        at
        for at, task in enumerate(tasks[2:], 2)
        if task.choice.work.weight_words
        if (pins.get(task.name, FREE).prefetch if pins else alone[at].dram_share > _BUSY)
    ]
    if not wanting or any(task.entries < network.batch for task in tasks):
        return None
    at = max(wanting, key=lambda at: tasks[at].choice.work.weight_words)
    tasks = [
        *tasks[: at - 1],
        replace(tasks[at - 1], choice=picked[at - 1].offer.choice),
        *tasks[at:],
    ]
    needs = [option.offer.sram_words - option.offer.early_words for option in picked]
    bare = [*tasks[:at], tasks[at].with_choice(preloaded=False), *tasks[at + 1 :]]
    free = free_words(bare, needs, network, target.core)
    spare = [_spare_cycles(*each) for each in zip(tasks[:at], alone, strict=False)]

    def cycles_from(first: int) -> float:
        held = min(free[first:at]) * target.mesh.cores / target.dram_words_per_cycle
        return min(held, sum(spare[first:]))

    first = max(reversed(range(at)), key=cycles_from)
    if cycles_from(first) < _WORTH_TRYING * sum(each.activity.cycles for each in alone):
        return None
    loadable = sum(spare[first:]) * target.dram_words_per_cycle / target.mesh.cores
    work, own = Work.of(tasks[at].layers, network), free[at] + needs[at] - ALIGNMENT
    for part in _ROOMS:
        most = int(min(part * min(free[first:at]), 1.5 * loadable))
        offer = _preloading(picked[at], work, most, own, pins, target)
        if not offer:
            return None
        lent = _lent(tasks, at, offer.choice, spare[first:])
        needs[at] = offer.sram_words - offer.early_words
        try:
            place_sram(lent, needs, network, target.core)
        except Fragmented:
            continue
        return lent
    return None
