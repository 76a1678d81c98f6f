"""Finding the layer at fault inside a fused step, whose inner tensors never exist whole.

Its programs store each inner tile if `probe` is not zero: in DRAM from that address on, one
tensor after the other. So the step is run again, on a copy of the machine with more DRAM.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from grammars.bundle.folder import Contents
from grammars.bundle.manifest import MeshStep
from grammars.errors import SimulationError
from grammars.languages.isa import SCALAR_MAX
from grammars.languages.program import Block, Let, walk
from grammars.tooling.arrays import Array
from runtime_sim.power_on import Memory
from runtime_sim.step import configs_of, run_step

_PROBE = "probe"
_SLOWER = 10  # than the step's own limit, since it waits for each store


def _pointed(block: Block, address: int) -> Block:
    return tuple(
        replace(each, value=address) if isinstance(each, Let) and each.name == _PROBE else each
        for each in block
    )


def probed(
    contents: Contents, step: MeshStep, before: Memory, wanted: Sequence[Array]
) -> list[Array] | None:
    """The inner tensors, or None if the step cannot show them.

    A word that no output needs is never computed, and so comes back as `wanted` has it.
    """
    start, scratch = contents.manifest.dram_words, np.concatenate([w.ravel() for w in wanted])
    programs = {
        each.program: contents.programs[each.program] for each in configs_of(contents, step)
    }
    statements = (each for program in programs.values() for each in walk(program.body))
    has_probe = any(isinstance(each, Let) and each.name == _PROBE for each in statements)
    if not has_probe or start + len(scratch) > SCALAR_MAX:
        return None
    dram = np.pad(before.dram, [(0, 0), (0, len(scratch))])
    dram[0, start:] = scratch
    roomier = replace(
        contents,
        manifest=contents.manifest.model_copy(update={"dram_words": dram.shape[1]}),
        programs={name: replace(p, body=_pointed(p.body, start)) for name, p in programs.items()},
    )
    try:
        run_step(roomier, step, Memory(dram, before.sram), max_cycles=_SLOWER * step.cycle_limit)
    except SimulationError:
        return None
    parts = np.split(dram[0, start:], np.cumsum([each.size for each in wanted])[:-1])
    return [part.reshape(each.shape) for part, each in zip(parts, wanted, strict=True)]
