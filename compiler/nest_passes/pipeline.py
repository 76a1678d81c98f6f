"""The passes that take one step from its choice to its program, in order."""

from collections.abc import Callable

from compiler.ir.nest import Nest
from compiler.ir.plans import Choice, PaperPlan
from compiler.nest_passes.address import address
from compiler.nest_passes.allocate import allocate
from compiler.nest_passes.forward import forward
from compiler.nest_passes.pad import pad_from_dram, pad_on_core
from compiler.nest_passes.prune import prune
from compiler.nest_passes.tile_paper import tile_paper
from compiler.nest_passes.tile_pipelined import tile_pipelined
from compiler.nest_passes.vectorise import vectorise
from grammars.target.machine import Core

Watcher = Callable[[str, Nest], Nest]  # sees the nest after each pass, and hands it on


def _unwatched(_: str, nest: Nest) -> Nest:
    return nest


def schedule(choice: Choice, core: Core, watch: Watcher = _unwatched) -> Nest:
    """As far as the timing model needs: every transfer is an instruction."""
    work, plan = choice.work, choice.plan
    if isinstance(plan, PaperPlan):
        nest = watch("tile", tile_paper(work, plan, core))
        nest = watch("pad", pad_from_dram(nest))
        return watch("address", address(nest, choice.homes, core))
    nest = watch("tile", tile_pipelined(work, plan, core))
    nest = watch("pad", pad_on_core(nest))
    nest = watch("address", address(nest, choice.homes, core))
    return watch("forward", forward(nest, plan, core))


def finish(nest: Nest, sram_base: int, core: Core, watch: Watcher = _unwatched) -> Nest:
    """The rest of the way, to a nest that is a program."""
    nest = watch("vectorise", vectorise(nest, core))
    nest = watch("allocate", allocate(nest, sram_base))
    return watch("prune", prune(nest))
