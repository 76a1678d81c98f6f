"""The compiler's stages, in order."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from compiler.frontend.graph import Graph
from compiler.ir.layers import Host, Network
from compiler.ir.plans import Task
from compiler.ir.printing import network_text
from compiler.mapping.best.search import map_best
from compiler.mapping.budget import check_budget
from compiler.mapping.goal import Goal, Strategy
from compiler.mapping.paper.search import map_paper
from compiler.mapping.pins import Pins, checked_pins
from compiler.network_passes.calibrate import calibrate, seeded_samples, split_samples
from compiler.network_passes.fuse import fusable_chains
from compiler.network_passes.lower import lower
from compiler.network_passes.place_dram import DramMap, place_dram
from compiler.network_passes.place_sram import SramMap, place_sram
from compiler.network_passes.quantise import Scales, quantise, unscaled
from compiler.network_passes.scale_channels import scale_channels, uneven_layers
from compiler.network_passes.stripe import stripe
from compiler.network_passes.unfold import unfold
from compiler.programs import Dump, Programs, Step
from grammars.target.machine import Target
from grammars.tooling.arrays import Arrays
from grammars.tooling.parallel import in_threads

log = logging.getLogger("cnnc")


@dataclass(frozen=True)
class Compiled:
    graph: Graph
    network: Network
    target: Target
    goal: Goal
    conv_only: bool
    tasks: Sequence[Task]
    steps: Sequence[Step | Host]  # a task has a step for each part of the batch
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
    if not (samples or graph.ranges):
        log.warning("no --calibration given: scales come from seeded inputs of about unit size")
    ranges = calibrate(graph, network, samples or seeded_samples(graph, network), bool(samples))
    return quantise(network, ranges, target.core)


def _map(
    network: Network, goal: Goal, pins: Pins, programs: Programs
) -> tuple[Network, list[Task]]:
    """Fusion may reorder the network."""
    target = programs.target
    pins = checked_pins(pins, network, goal.strategy, target.mesh.cores)
    if goal.strategy == Strategy.BEST:
        network, chains = fusable_chains(network)
        return network, map_best(network, chains, goal, pins, target, programs.predict)
    tasks = map_paper(network, goal.objective, pins, target)
    check_budget(goal, in_threads(programs.predict, (task.choice for task in tasks)), target)
    return network, tasks


def _numbered(target: Target, goal: Goal) -> Target:
    """Cores with close numbers share the most words, which a spiral keeps off the far links."""
    if target.mesh.numbering != "auto" or goal.strategy != Strategy.BEST:
        return target
    mesh = target.mesh.model_copy(update={"numbering": "spiral"})
    return target.model_copy(update={"mesh": mesh}) if target.noc.peer_access else target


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
    target = _numbered(target, goal)
    programs, core = Programs(target), target.core

    network = lower(graph, conv_only)
    network = scale_channels(network, uneven_in(graph, network) if uneven is None else uneven)
    network = stripe(network, target.dram.ports)
    network, tasks = _map(network, goal, pins, programs)
    dram = place_dram(network, tasks, core)
    sram = place_sram(tasks, list(map(programs.sram_words, tasks)), network, core)
    scales = _scales(graph, network, samples, target)
    if dump:
        dump("network", network_text(network, scales.fraction_bits))
    steps = programs.steps(unfold(network, tasks, core), network, (dram, sram), scales, dump)

    sample = samples[0] if samples else None
    return Compiled(
        graph, network, target, goal, conv_only, tasks, steps, scales, dram, sram, sample
    )
