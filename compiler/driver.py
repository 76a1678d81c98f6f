"""The compiler's stages, in order."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from compiler.cost.predict import Prediction, predict
from compiler.frontend.calibrate import calibrate, seeded_samples, split_samples
from compiler.frontend.graph import Graph
from compiler.frontend.lower import lower
from compiler.ir.layers import Host, Network
from compiler.ir.nest import Nest
from compiler.ir.plans import Choice, Task
from compiler.ir.printing import describe_network, naive_nest
from compiler.mapping.best import map_best
from compiler.mapping.budget import over_budget
from compiler.mapping.goal import Goal, Strategy
from compiler.mapping.paper import map_paper
from compiler.mapping.pins import Pins, check_pins
from compiler.passes import pipeline
from compiler.passes.bind import address_params, numeric_params
from compiler.passes.fuse import fusable_chains
from compiler.passes.place_dram import DramMap, place_dram
from compiler.passes.place_sram import SramMap, place_sram
from compiler.passes.quantise import Scales, quantise, uneven_layers, unscaled, with_channel_scales
from grammars.arrays import Arrays
from grammars.energy import energy_of
from grammars.parallel import in_threads
from grammars.target import Target

log = logging.getLogger("cnnc")

Dump = Callable[[str, str], None]  # takes a title and the IR as text


@dataclass(frozen=True)
class Step:
    """A task, compiled."""

    task: Task
    nest: Nest
    buffers: Mapping[str, int]  # words
    sram_base: int
    params: Mapping[str, int]  # beside those of `nest.per_core`
    prediction: Prediction


@dataclass(frozen=True)
class Compiled:
    graph: Graph
    network: Network
    target: Target
    goal: Goal
    conv_only: bool
    steps: Sequence[Step | Host]
    scales: Scales
    dram: DramMap
    sram: SramMap
    sample: Arrays | None  # the first of the user's calibration inputs

    @property
    def mesh_steps(self) -> list[Step]:
        return [step for step in self.steps if isinstance(step, Step)]


def _scales(graph: Graph, network: Network, samples: Sequence[Arrays], target: Target) -> Scales:
    if graph.missing:
        log.warning(
            "%d tensors have no data (%r first): simulate and verify will work, run will not",
            len(graph.missing),
            graph.missing[0],
        )
        return unscaled(network)
    if not samples:
        log.warning("no --calibration given: scales come from seeded inputs of about unit size")
    return quantise(
        network, calibrate(graph, network, samples or seeded_samples(graph, network)), target.core
    )


def _in_order(network: Network, tasks: Sequence[Task]) -> list[Task | Host]:
    by_first_layer = {task.layers[0]: task for task in tasks}
    return [
        s if isinstance(s, Host) else by_first_layer[s]
        for s in network.steps
        if isinstance(s, Host) or s in by_first_layer
    ]


def _check_budget(goal: Goal, predictions: Sequence[Prediction], target: Target) -> None:
    seconds = target.seconds(sum(prediction.activity.cycles for prediction in predictions))
    energy = sum(energy_of(prediction.activity, target).total for prediction in predictions)
    if seconds > (goal.max_seconds or seconds) or energy > (goal.max_energy_pj or energy):
        raise over_budget(goal, seconds, energy)


def _dump_passes(task: Task, sram_base: int, target: Target, dump: Dump) -> None:
    def watch(name: str, nest: Nest) -> Nest:
        dump(f"{task.name}: after {name}", str(nest))
        return nest

    watch("lower", naive_nest(task.layers[0].geometry))
    pipeline.finish(
        pipeline.schedule(task.choice, target.core, watch), sram_base, target.core, watch
    )


def compile_graph(
    graph: Graph,
    target: Target,
    goal: Goal,
    conv_only: bool,
    calibration: Arrays | None,
    pins: Pins,
    dump: Dump | None = None,
    uneven: Collection[str] | None = None,
) -> Compiled:
    """`uneven` names the layers that need channel scales, for a graph stripped of its weights."""
    core = target.core
    schedule: Callable[[Choice], Nest] = cache(lambda choice: pipeline.schedule(choice, core))
    predictor: Callable[[Choice], Prediction] = cache(
        lambda choice: predict(schedule(choice), target)
    )
    finish: Callable[[Choice, int], Nest] = cache(
        lambda choice, base: pipeline.finish(schedule(choice), base, core)
    )
    samples = split_samples(calibration, graph.inputs) if calibration is not None else []

    network = lower(graph, conv_only)
    network = with_channel_scales(
        network, uneven_layers(graph, network) if uneven is None else uneven
    )
    check_pins(pins, network, goal.strategy, target.mesh.cores)
    if goal.strategy == Strategy.PAPER:
        tasks = map_paper(network, goal.objective, pins, target)
        in_threads(predictor, dict.fromkeys(task.choice for task in tasks))
        _check_budget(goal, [predictor(task.choice) for task in tasks], target)
    else:
        network, chains = fusable_chains(network)
        tasks = map_best(network, chains, goal, pins, target, predictor)
    order = _in_order(network, tasks)
    dram = place_dram(network, order, core)
    sram = place_sram(
        tasks,
        [sum(schedule(t.choice).buffers.values()) for t in tasks],
        network.shapes,
        core.sram_words,
    )
    scales = _scales(graph, network, samples, target)

    if dump:
        dump("network", describe_network(network, scales.fraction_bits))
    steps: dict[Task | Host, Step] = {}
    for task, base in zip(tasks, sram.buffers, strict=True):
        params = address_params(task, network, dram, sram, core.psum_words) | numeric_params(
            task.layers, scales.numerics
        )
        choice = task.choice
        steps[task] = Step(
            task, finish(choice, base), schedule(choice).buffers, base, params, predictor(choice)
        )
        if dump:
            _dump_passes(task, base, target, dump)
    ordered = [step if isinstance(step, Host) else steps[step] for step in order]
    return Compiled(
        graph,
        network,
        target,
        goal,
        conv_only,
        ordered,
        scales,
        dram,
        sram,
        samples[0] if samples else None,
    )
