"""Running one step of a bundle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from grammars.bundle.folder import Contents
from grammars.bundle.manifest import MAX_CYCLE_LIMIT, MeshStep
from grammars.languages.master import Config, Configs
from grammars.target.machine import Target
from grammars.tooling.arrays import Array
from runtime_sim.assembler import Assembly, assemble
from runtime_sim.dram_words import first_map_address, split_words
from runtime_sim.faults import explain
from runtime_sim.kernel.machine import run
from runtime_sim.monitors import MeasuredLayer, read_monitors
from runtime_sim.power_on import Memory, power_on

_FUEL = 1 << 23  # a few hundredths of a second: how long a Ctrl-C may go unnoticed


@dataclass(frozen=True)
class StepRun:
    layer: MeasuredLayer
    saturations: int
    assembly: Assembly
    dram_extents: Array  # the DRAM addresses that each instruction touched, and the words it moved


def configs_of(contents: Contents, step: MeshStep) -> Sequence[Config]:
    configs = contents.configs
    return (configs if isinstance(configs, Configs) else Configs(configs)).by_step.get(
        step.number, ()
    )


def prepare() -> None:
    """Have the simulator's machine code ready. Another thread can call this ahead of a run."""
    run(*power_on(Target(), 0, (), assemble(()), 0, None, False))


def run_step(
    contents: Contents,
    step: MeshStep,
    memory: Memory | None = None,
    *,
    max_cycles: int | None = None,
    on_events: Callable[[Array], None] | None = None,
    keep_going: Callable[[], None] = lambda: None,
    sum_nests: bool = True,
    history: Array | None = None,
) -> StepRun:
    """Run a step from an empty network. `keep_going` is called often, and may raise to stop."""
    manifest, configs = contents.manifest, configs_of(contents, step)
    programs = {config.program: contents.programs[config.program] for config in configs}
    assembly = assemble(programs.items(), sum_nests)
    limit = min(max_cycles or step.cycle_limit, MAX_CYCLE_LIMIT)
    machine, noc, ends = power_on(
        manifest.target,
        manifest.dram_words,
        configs,
        assembly,
        limit,
        memory,
        bool(on_events),
        history,
    )
    control, over = machine.control, False
    while not over:
        keep_going()
        control["fuel"], control["events"] = _FUEL, 0
        over = run(machine, noc, ends)
        if on_events:
            on_events(machine.events[: control["events"]].copy())
    if control["fault"]:
        raise explain(machine, assembly, step, manifest.target)
    words = split_words(assembly, machine.dram_extents, configs, first_map_address(step, manifest))
    layer = replace(read_monitors(machine, noc, step, manifest.target), dram_words_by=words)
    return StepRun(layer, int(machine.cores["saturations"].sum()), assembly, machine.dram_extents)
