"""Running a bundle on real words: mesh steps in the simulator, and host steps between them."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from grammars.bundle.arrays import exact_inputs
from grammars.bundle.folder import DRAM_IMAGE, Contents, member
from grammars.bundle.manifest import HostStep, MeshStep, Tensor
from grammars.bundle.words import from_words, to_words
from grammars.errors import BundleError
from grammars.tooling.arrays import Array, Arrays
from runtime_sim.host import HostModel
from runtime_sim.power_on import Memory
from runtime_sim.step import StepRun, run_step

log = logging.getLogger("cnnc")


def read_image(contents: Contents) -> Array:
    return np.fromfile(member(contents.folder, DRAM_IMAGE), "<i2")


def _window(memory: Array, address: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> Array:
    try:
        return np.ndarray(
            shape, np.int16, memory.data, 2 * address, [2 * stride for stride in strides]
        )
    except (TypeError, ValueError):
        raise BundleError("the manifest puts a tensor outside its memory") from None


class Inference:
    """One pass through a bundle, whose tensors can be read between steps."""

    def __init__(self, contents: Contents, host: HostModel, image: Array, inputs: Arrays) -> None:
        self.contents, self.manifest, self.host = contents, contents.manifest, host
        target = self.manifest.target
        sram = np.zeros((target.mesh.cores, target.core.sram_words), np.int16)
        self.memory = Memory(np.zeros(self.manifest.dram_words, np.int16), sram)
        self.memory.dram[: len(image)] = image
        self.floats: dict[str, Any] = {}
        self.saturated: dict[str, int] = {}  # values from the user or the host that did not fit
        for name, array in exact_inputs(inputs, self.manifest.inputs).items():
            self._take(name, array)

    def _parts(self, tensor: Tensor, whole: Array) -> Iterator[tuple[Array, Array]]:
        """Each stretch of memory that holds some of a tensor, with that part of `whole`."""
        if tensor.address is not None:
            shape = (tensor.images, tensor.image_words)
            yield (
                _window(self.memory.dram, tensor.address, shape, (tensor.image_stride, 1)),
                whole.reshape(shape),
            )
        for piece in tensor.pieces:
            part = whole.reshape(*tensor.shape[:2], -1)[
                :, slice(*piece.channels), slice(*piece.pixels)
            ]
            sram = self.memory.sram[piece.core : piece.core + 1]
            yield (
                _window(sram, piece.address, part.shape, (piece.image_stride, piece.stride, 1)),
                part,
            )

    def words(self, name: str) -> Array:
        whole = np.zeros(self.manifest.tensors[name].shape, np.int16)
        for stored, part in self._parts(self.manifest.tensors[name], whole):
            part[...] = stored
        return whole

    def write_words(self, name: str, words: Array) -> None:
        for stored, part in self._parts(self.manifest.tensors[name], words):
            stored[...] = part

    def _take(self, name: str, value: Any) -> None:
        self.floats[name] = value
        if tensor := self.manifest.tensors.get(name):
            if value.shape != tensor.shape:
                raise BundleError(
                    f"tensor {name!r} has the shape {value.shape}, not {tensor.shape}"
                )
            words, self.saturated[name] = to_words(value, tensor.fraction_bits)
            self.write_words(name, words)

    def value(self, name: str) -> Any:
        if name in self.floats:
            return self.floats[name]
        if tensor := self.manifest.tensors.get(name):
            return from_words(self.words(name), tensor.fraction_bits)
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
    saturations = {}
    for done, step in enumerate(steps, 1):
        if isinstance(step, HostStep):
            inference.run_host(step)
        else:
            saturations[f"layer {step.name!r}"] = inference.run_mesh(step, max_cycles).saturations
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
