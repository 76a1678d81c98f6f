"""Compile for each single change, and then for a few combinations of the best."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

from cnnc.advice.changes import Idea, fields_for, single_changes
from cnnc.advice.result import NO_LOSS, Advice, Change, Skipped
from cnnc.advice.workers import Workers, started
from cnnc.command_line import assignments
from cnnc.sweep.job import Job
from grammars.errors import CnncError
from grammars.target.area import area_of
from grammars.target.file import load_target
from grammars.tooling.parallel import available_cpus, in_threads

_AS_GIVEN = Idea("as given", {})
_WORTH_COMBINING = 0.98  # of the baseline's time
_MOST_COMBINED = 4
_MOST_COMBINATIONS = 6

log = logging.getLogger("cnnc")


class Trial(NamedTuple):
    idea: Idea
    change: Change


@dataclass
class _Bench:
    """Where ideas are tried. `base` is the job for the target as given."""

    base: Job
    source: str
    overrides: Mapping[str, object]
    workers: Workers
    report: Callable[[], None]  # called for each compile that ends

    def _try(self, idea: Idea) -> Trial | Skipped:
        fields = {**self.overrides, **fields_for(idea, self.base.target)}
        settings = tuple(assignments(fields))
        try:
            target = load_target(self.source, fields)
        except CnncError as error:
            return Skipped(idea.description, settings, error.message)
        total = self.workers.compile(replace(self.base, target=target))
        self.report()
        if isinstance(total, CnncError):
            if idea is _AS_GIVEN:
                raise total
            return Skipped(idea.description, settings, total.message)
        figures = total.cycles, total.seconds, total.energy_pj, area_of(target).total
        change = Change(
            idea.description, settings, *figures, total.floor_cycles, total.host_trips or 0
        )
        return Trial(idea, change)

    def try_all(self, ideas: Sequence[Idea]) -> tuple[list[Trial], list[Skipped]]:
        tried = in_threads(self._try, ideas, len(self.workers.processes))
        return (
            [each for each in tried if isinstance(each, Trial)],
            [each for each in tried if isinstance(each, Skipped)],
        )


def _speed(trial: Trial) -> tuple[float, float, float]:
    return trial.change.seconds, trial.change.area_mm2, trial.change.energy_pj


def _size(trial: Trial) -> tuple[float, float]:
    return trial.change.area_mm2, trial.change.seconds


def _is_free(trial: Trial, baseline: Change) -> bool:
    """Whether it takes hardware away at no loss."""
    return (
        trial.idea.removes
        and trial.change.seconds <= baseline.seconds * (1 + NO_LOSS)
        and trial.change.energy_pj <= baseline.energy_pj * (1 + NO_LOSS)
    )


def _best_of_each(
    groups: Sequence[Sequence[Idea]],
    trials: Sequence[Trial],
    rank: Callable[[Trial], tuple[float, ...]],
) -> list[Idea]:
    """The best trial's idea from each group that has a trial, the best first."""
    by_group = ([trial for trial in trials if trial.idea in group] for group in groups)
    winners = (min(tried, key=rank) for tried in by_group if tried)
    return [trial.idea for trial in sorted(winners, key=rank)][:_MOST_COMBINED]


def combinations(
    groups: Sequence[Sequence[Idea]], trials: Sequence[Trial], baseline: Change
) -> list[Idea]:
    """The best two, three and four gains, the first with the third, and what is free together."""
    faster = [each for each in trials if each.change.seconds < baseline.seconds * _WORTH_COMBINING]
    gains = _best_of_each(groups, faster, _speed)
    savings = _best_of_each(groups, [each for each in trials if _is_free(each, baseline)], _size)
    picks = (gains[:2], gains[:3], gains, gains[:3:2], savings[:2], savings)
    ideas = (Idea.of(parts) for parts in picks if len(parts) > 1)
    return list({idea.description: idea for idea in ideas}.values())


def find_advice(
    base: Job, source: str, overrides: Mapping[str, object], progress: Callable[[float], None]
) -> Advice:
    """`source` and `overrides` are what the target of `base` was made from."""
    groups = single_changes(base.target)
    singles = [_AS_GIVEN, *(idea for group in groups for idea in group)]
    done, most = count(1), len(singles) + _MOST_COMBINATIONS
    with started(min(available_cpus(), len(singles))) as workers:
        bench = _Bench(base, source, overrides, workers, lambda: progress(next(done) / most))
        ((_, baseline), *trials), skipped = bench.try_all(singles)
        combined, more_skipped = bench.try_all(combinations(groups, trials, baseline))
    progress(1.0)
    trials += combined
    for each in (skipped := skipped + more_skipped):
        log.info("left out %s: %s", each.description, each.reason)
    return Advice(
        baseline,
        tuple(trial.change for trial in sorted(trials, key=_speed)),
        tuple(trial.change for trial in sorted(trials, key=_size) if _is_free(trial, baseline)),
        tuple(skipped),
    )
