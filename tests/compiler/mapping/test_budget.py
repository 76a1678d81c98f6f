from compiler.mapping.budget import over_budget
from compiler.mapping.goal import Goal
from grammars.target.machine import Target
from grammars.tooling import units


def test_the_best_reachable_time_reads_back_as_a_budget_that_is_met():
    for seconds in map(Target().seconds, range(1, 5000)):
        shown = over_budget(Goal(max_seconds=1e-12), seconds, 1).message.split()[-1]

        assert seconds <= units.parse(shown, units.SECONDS) < 1.001 * seconds
