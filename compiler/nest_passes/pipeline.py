"""The passes that take one step from its choice to its program, in order."""

from collections.abc import Callable, Mapping

from compiler.ir.nest import Nest
from compiler.ir.plans import Choice, PaperPlan
from compiler.nest_passes.address import address
from compiler.nest_passes.allocate import allocate
from compiler.nest_passes.forward import forward
from compiler.nest_passes.pad import pad_from_dram, pad_on_core
from compiler.nest_passes.places import places_of
from compiler.nest_passes.prune import prune
from compiler.nest_passes.skip_preloaded import skip_preloaded
from compiler.nest_passes.tile_paper import tile_paper
from compiler.nest_passes.tile_pipelined import tile_pipelined
from compiler.nest_passes.tiling.chain import PROBE
from compiler.nest_passes.vectorise import vectorise
from grammars.target.machine import Core, Target

Watcher = Callable[[str, Nest], Nest]  # sees the nest after each pass, and hands it on


def _unwatched(_: str, nest: Nest) -> Nest:
    return nest


def schedule(choice: Choice, target: Target, watch: Watcher = _unwatched) -> Nest:
    """As far as the timing model needs: every transfer is an instruction."""
    plan, core, places = choice.plan, target.core, places_of(choice, target)
    if isinstance(plan, PaperPlan):
        nest = watch("tile", tile_paper(choice.work, plan, core))
        nest = watch("pad", pad_from_dram(nest))
        return watch("address", address(nest, places, target.dram.ports))
    nest = watch("tile", tile_pipelined(choice, core))
    nest = watch("pad", pad_on_core(nest))
    nest = watch("address", address(nest, places, target.dram.ports))
    nest = watch("forward", forward(nest, plan, core))
    return watch("skip_preloaded", skip_preloaded(nest)) if choice.preloaded else nest


def vectorised(nest: Nest, core: Core, watch: Watcher = _unwatched) -> Nest:
    """As far as steps of one shape can share: everything is an instruction."""
    return watch("vectorise", vectorise(nest, core))


def finish(
    nest: Nest, sram_base: int, early: Mapping[str, int], watch: Watcher = _unwatched
) -> Nest:
    """The rest of the way, to a nest that is a program. `early` places the prefetched weights."""
    nest = watch("allocate", allocate(nest, sram_base, {**early, PROBE.name: 0}))
    return watch("prune", prune(nest))
