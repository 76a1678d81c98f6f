"""Running hand-written programs, with no compiler involved."""

from pathlib import Path

import numpy as np

from grammars.bundle.folder import Contents
from grammars.bundle.manifest import Manifest, MeshStep, Tensor
from grammars.languages.master import Config
from grammars.languages.program_parser import parse_program
from grammars.target.file import load_target
from runtime_sim.power_on import Memory
from runtime_sim.step import run_step

DRAM_WORDS = 20_000


def contents_of(texts, target="mesh3x1", overrides=None, params=({},)):
    """Core `i` runs `texts[i]`. There is a step for each entry of `params`."""
    machine = load_target(target, overrides)
    steps = [
        MeshStep(number=n, name=f"step{n}", nodes=(), inputs=(), output="y", cycle_limit=100_000)
        for n in range(len(params))
    ]
    empty = dict.fromkeys(("inputs", "outputs", "missing_weights", "free_nodes", "files"), ())
    tensors = {"y": Tensor(shape=(1,), fraction_bits=0)}
    manifest = Manifest(
        model="",
        target=machine,
        conv_only=False,
        image_words=0,
        dram_words=DRAM_WORDS,
        tensors=tensors,
        steps=steps,
        **empty,
    )
    programs = {f"p{core}": parse_program(text, f"p{core}.asip") for core, text in enumerate(texts)}
    seats = list(zip(machine.core_positions, programs, strict=False))
    configs = tuple(Config(n, *seat, values) for n, values in enumerate(params) for seat in seats)
    return Contents(Path(), manifest, configs, programs)


def run_programs(*texts, target="mesh3x1", overrides=None, dram=()):
    """Returns the run, and the memory after it."""
    contents = contents_of(texts, target, overrides)
    machine = contents.manifest.target
    memory = Memory(
        np.zeros((machine.dram.ports, DRAM_WORDS), np.int16).squeeze(),
        np.zeros((machine.mesh.cores, machine.core.sram_words), np.int16),
    )
    memory.dram[..., : np.shape(dram)[-1]] = dram
    return run_step(contents, contents.manifest.steps[0], memory), memory
