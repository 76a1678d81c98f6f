"""The compiler's stages, in order."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

from compiler.frontend.graph import Graph
from compiler.ir.layers import Host, Network
from compiler.ir.nest import Nest
from compiler.ir.plans import Task
from compiler.ir.printing import describe_network, naive_nest
from compiler.lowering.lower import lower
from compiler.mapping.best.search import Predictor, map_best
from compiler.mapping.budget import over_budget
from compiler.mapping.goal import Goal, Strategy
from compiler.mapping.paper.search import map_paper
from compiler.mapping.pins import Pins, check_pins
from compiler.nest_passes import pipeline
from compiler.network_passes.bind import address_params, numeric_params
from compiler.network_passes.calibrate import calibrate, seeded_samples, split_samples
from compiler.network_passes.fuse import fusable_chains
from compiler.network_passes.place_dram import DramMap, place_dram
from compiler.network_passes.place_sram import SramMap, place_sram
from compiler.network_passes.quantise import (
    Scales,
    quantise,
    uneven_layers,
    unscaled,
    with_channel_scales,
)
from compiler.prediction.predict import Prediction, predict
from grammars.target.energy import energy_of
from grammars.target.machine import Target
from grammars.tooling.arrays import Arrays
from grammars.tooling.parallel import in_threads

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


class _Nests:
    """Each choice's nest and prediction, made once for all the layers that share it."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._schedule = cache(partial(pipeline.schedule, core=target.core))
        self.predict: Predictor = cache(lambda choice: predict(self._schedule(choice), target))

    def sram_words(self, task: Task) -> int:
        return sum(self._schedule(task.choice).buffers.values())

    def step(self, task: Task, sram_base: int, params: Mapping[str, int]) -> Step:
        scheduled = self._schedule(task.choice)
        nest = pipeline.finish(scheduled, sram_base, self.target.core)
        return Step(task, nest, scheduled.buffers, sram_base, params, self.predict(task.choice))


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


def _map(network: Network, goal: Goal, pins: Pins, nests: _Nests) -> tuple[Network, list[Task]]:
    """Fusion may reorder the network."""
    target = nests.target
    check_pins(pins, network, goal.strategy, target.mesh.cores)
    if goal.strategy == Strategy.BEST:
        network, chains = fusable_chains(network)
        return network, map_best(network, chains, goal, pins, target, nests.predict)
    tasks = map_paper(network, goal.objective, pins, target)
    _check_budget(goal, in_threads(nests.predict, (task.choice for task in tasks)), target)
    return network, tasks


def _dump_passes(task: Task, sram_base: int, target: Target, dump: Dump) -> None:
    def watch(name: str, nest: Nest) -> Nest:
        dump(f"{task.name}: after {name}", str(nest))
        return nest

    watch("lower", naive_nest(task.layers[0].geometry))
    pipeline.finish(
        pipeline.schedule(task.choice, target.core, watch), sram_base, target.core, watch
    )


def uneven_in(graph: Graph, network: Network) -> set[str]:
    """The layers that need channel scales. A model without weight data has no scales at all."""
    return set() if graph.missing else uneven_layers(network)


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
    samples = split_samples(calibration, graph.inputs) if calibration is not None else []
    nests = _Nests(target)

    network = lower(graph, conv_only)
    network = with_channel_scales(network, uneven_in(graph, network) if uneven is None else uneven)
    network, tasks = _map(network, goal, pins, nests)
    order = _in_order(network, tasks)
    dram = place_dram(network, order, target.core)
    sram = place_sram(
        tasks, [nests.sram_words(task) for task in tasks], network.shapes, target.core.sram_words
    )
    scales = _scales(graph, network, samples, target)

    steps = {}
    for task, base in zip(tasks, sram.buffers, strict=True):
        addresses = address_params(task, network, dram, sram, target.core.psum_words)
        steps[task] = nests.step(
            task, base, addresses | numeric_params(task.layers, scales.numerics)
        )
    if dump:
        dump("network", describe_network(network, scales.fraction_bits))
        for step in steps.values():
            _dump_passes(step.task, step.sram_base, target, dump)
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
