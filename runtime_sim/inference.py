"""Running a bundle on real words: mesh steps in the simulator, and host steps between them."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from grammars.bundle.arrays import exact_inputs
from grammars.bundle.folder import DRAM_IMAGE, Contents, member
from grammars.bundle.manifest import HostStep, MeshStep
from grammars.bundle.words import from_words, to_words
from grammars.errors import BundleError
from grammars.tooling.arrays import Array, Arrays
from runtime_sim.host import HostModel
from runtime_sim.step import StepRun, run_step
from runtime_sim.tensors import Tensors, fraction_bits, loaded_memory

log = logging.getLogger("cnnc")


def read_image(contents: Contents) -> Array:
    return np.fromfile(member(contents.folder, DRAM_IMAGE), "<i2")


class Inference(Tensors):
    """One pass through a bundle, whose tensors can be read between steps."""

    def __init__(self, contents: Contents, host: HostModel, image: Array, inputs: Arrays) -> None:
        super().__init__(contents.manifest, loaded_memory(contents.manifest, image))
        self.contents, self.host = contents, host
        self.floats: dict[str, Any] = {}
        self.saturated: dict[str, int] = {}  # values from the user or the host that did not fit
        for name, array in exact_inputs(inputs, self.manifest.inputs).items():
            self._take(name, array)

    def _take(self, name: str, value: Any) -> None:
        self.floats[name] = value
        if tensor := self.manifest.tensors.get(name):
            if value.shape != tensor.shape:
                raise BundleError(
                    f"tensor {name!r} has the shape {value.shape}, not {tensor.shape}"
                )
            words, self.saturated[name] = to_words(value, fraction_bits(self.manifest, name))
            self.write_words(name, words)

    def value(self, name: str) -> Any:
        if name in self.floats:
            return self.floats[name]
        if name in self.manifest.tensors:
            return from_words(self.words(name), fraction_bits(self.manifest, name))
        return self.host.constant(name)

    def run_host(self, step: HostStep) -> None:
        inputs = {name: self.value(name) for name in self.host.inputs_of(step)}
        for name, value in self.host.run(step, inputs).items():
            self._take(name, value)

    def run_mesh(self, step: MeshStep, max_cycles: int | None) -> StepRun:
        return run_step(self.contents, step, self.memory, max_cycles=max_cycles)

    def outputs(self) -> dict[str, Array]:
        return {name: self.value(name) for name in self.manifest.outputs}


def infer(
    contents: Contents,
    host: HostModel,
    inputs: Arrays,
    max_cycles: int | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> dict[str, Array]:
    inference = Inference(contents, host, read_image(contents), inputs)
    steps = contents.manifest.steps
    saturations: Counter[str] = Counter()
    for done, step in enumerate(steps, 1):
        if isinstance(step, HostStep):
            inference.run_host(step)
        else:
            saturations[f"layer {step.name!r}"] += inference.run_mesh(step, max_cycles).saturations
        progress(done / len(steps))
    given = {f"input {name!r}": count for name, count in inference.saturated.items()}
    if clipped := [(where, count) for where, count in (given | saturations).items() if count]:
        log.warning(
            "%d values saturate in %s, so the results may be far off; "
            "compile with --calibration and inputs like these",
            clipped[0][1],
            clipped[0][0],
        )
    return inference.outputs()
