"""Running a bundle in the simulator, with every step's words compared with the reference's."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from itertools import zip_longest

import numpy as np

from cnnc.verification.expected import Expected, has_its_constants, part_of, read, write
from cnnc.verification.probe import probed
from cnnc.verification.subject import Subject, consistent
from compiler.ir.layers import Use
from compiler.ir.operator import OFMAP
from grammars.bundle.folder import DRAM_IMAGE
from grammars.bundle.manifest import HostStep, Manifest, MeshStep
from grammars.bundle.results import LayerResult, Performance
from grammars.bundle.words import to_words
from grammars.tooling.arrays import Array
from runtime_sim.host import HostModel
from runtime_sim.inference import Inference
from runtime_sim.power_on import Memory
from runtime_sim.tensors import fraction_bits

log = logging.getLogger("cnnc")


def _sram_ranges(manifest: Manifest, name: str, step: MeshStep) -> Iterator[tuple[int, int, int]]:
    """The core, first address and end of each piece of a tensor."""
    tensor, (first, last) = manifest.tensors[name], step.entries or (0, manifest.batch)
    images = tensor.images * (last - first) // manifest.batch
    for piece in tensor.pieces:
        rows = (piece.channels[1] - piece.channels[0] - 1) * piece.stride
        words = (images - 1) * piece.image_stride + rows + piece.pixels[1] - piece.pixels[0]
        yield piece.core, piece.address, piece.address + words


def _works_in_place(manifest: Manifest, step: MeshStep) -> bool:
    inputs = [
        each
        for name in set(step.inputs) - {step.output}
        for each in _sram_ranges(manifest, name, step)
    ]
    return any(
        core == other and start < other_end and other_start < end
        for core, start, end in _sram_ranges(manifest, step.output, step)
        for other, other_start, other_end in inputs
    )


def _difference(words: Array, wanted: Array, first_image: int = 0) -> str:
    wrong = words != wanted
    at = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
    return (
        f"{np.count_nonzero(wrong)} of {words.size} words differ from the integer reference, "
        f"first at {(at[0] + first_image, *at[1:])}: {words[at]}, not {wanted[at]}"
    )


class Checker:
    """Its counts are by the name of the step, over all parts of the batch."""

    def __init__(self, subject: Subject, max_cycles: int | None) -> None:
        self.subject, self.manifest, self.max_cycles = subject, subject.manifest, max_cycles
        host = HostModel(subject.graph.nodes, subject.graph.constants, subject.graph.opsets)
        self.machine = Inference(subject.contents, host, subject.image, subject.inputs)
        self.expected = Expected(subject)
        self.mismatches, self.saturations = Counter[str](), Counter[str]()
        self.at_fault: dict[str, str] = {}
        self.runs: list[LayerResult] = []
        self.failures = [
            f"layer {record.name!r}: its constants in {DRAM_IMAGE} are not those that were "
            "compiled; compile the model again"
            for record in subject.layers.layers
            if not has_its_constants(record, subject.image)
        ]
        self._take_floats(subject.inputs)

    def _take_floats(self, names: Iterable[str]) -> None:
        for name in self.manifest.tensors.keys() & set(names):
            words, _ = to_words(self.machine.floats[name], fraction_bits(self.manifest, name))
            with consistent(self.subject.contents.folder):
                window = self.expected.exposed(name)
                window[...] = words.reshape(window.shape)

    def _check_intact(self, names: Iterable[str]) -> None:
        """Tensors that the host reads from DRAM may have been written over since their step."""
        for name in sorted(self.manifest.tensors.keys() & set(names) - self.machine.floats.keys()):
            with consistent(self.subject.contents.folder):
                wanted = self.expected.exposed(name)
            if not np.array_equal(self.machine.words(name).ravel(), wanted.ravel()):
                self.failures.append(f"tensor {name!r} was overwritten before the host read it")

    def _host_step(self, step: HostStep) -> None:
        self._check_intact(self.machine.host.inputs_of(step))
        self.machine.run_host(step)
        self._take_floats(step.outputs)

    def _poison(self, step: MeshStep, output: Use, wanted: Array) -> None:
        """So that a word left unwritten cannot be right."""
        words = self.machine.words(output.tensor, step.entries)
        write(words, output, ~wanted)
        if not _works_in_place(self.manifest, step):
            self.machine.write_words(output.tensor, words, step.entries)

    def _blame(self, step: MeshStep, words: Array, wanted: Sequence[Array], sram: Array) -> None:
        """`sram` is as it was before the step, which leaves its inputs in DRAM alone."""
        names = [record.name for record in self.subject.chain(step)]
        first, last = step.entries or (0, 1)
        first_image = first * len(words) // (last - first)
        message = f"layer {step.name!r}: {_difference(words, wanted[-1], first_image)}"
        before = Memory(self.machine.memory.dram, sram)
        if len(names) == 1:
            self.at_fault[step.name] = names[0]
        elif inner := probed(self.subject.contents, step, before, wanted[:-1]):
            wrong = (at for at, each in enumerate(inner) if not np.array_equal(each, wanted[at]))
            self.at_fault[step.name] = name = names[next(wrong, -1)]
            message += f"; of the {len(names)} layers fused in it, the first to differ is {name!r}"
        self.failures.append(message)

    def _wanted(self, step: MeshStep) -> list[Array]:
        """The output of each of its layers."""
        with consistent(self.subject.contents.folder):
            return [self.expected.compute(each, step.entries) for each in self.subject.chain(step)]

    def _mesh_step(self, step: MeshStep, wanted: Sequence[Array]) -> Array | None:
        """Returns the step's output if it is wrong."""
        machine, chain = self.machine, self.subject.chain(step)
        with consistent(self.subject.contents.folder):
            output = part_of(chain[-1].uses[OFMAP], step.entries, self.manifest.batch)
            self._poison(step, output, wanted[-1])
        sram = machine.memory.sram.copy() if len(chain) > 1 else machine.memory.sram
        run = machine.run_mesh(step, self.max_cycles)
        words = read(machine.words(output.tensor, step.entries), output)
        if wrong := int(np.count_nonzero(words != wanted[-1])):
            if not self.mismatches[step.name]:
                self._blame(step, words, wanted, sram)
            self.mismatches[step.name] += wrong
        if step.name not in self.saturations:
            self.saturations[step.name] = sum(
                count
                for name, count in machine.saturated.items()
                if {name, self.manifest.tensors[name].within} & set(step.inputs)
            )
        self.saturations[step.name] += run.saturations
        self.runs.append(run.layer)
        return words if wrong else None

    def run(self, beside: Executor, progress: Callable[[float], None]) -> Performance:
        """While the simulator runs a step, the reference computes the next one `beside` it.

        After a wrong step it starts again from the wrong words, so that each step is judged on
        its own work.
        """
        steps = self.manifest.steps
        ahead: Future[list[Array]] | None = None
        for done, (step, following) in enumerate(zip_longest(steps, steps[1:]), 1):
            if isinstance(step, HostStep):
                self._host_step(step)
            else:
                wanted = ahead.result() if ahead else self._wanted(step)
                ahead = None
                if isinstance(following, MeshStep):
                    ahead = beside.submit(self._wanted, following)
                if (wrong := self._mesh_step(step, wanted)) is not None:
                    wait([ahead] if ahead else [])
                    self.expected.put(self.subject.chain(step)[-1], step.entries, wrong)
                    ahead = None
            progress(done / len(steps))
        return self._measured()

    def _measured(self) -> Performance:
        self._check_intact(self.manifest.outputs)
        measured = Performance.of(self.runs, self.manifest)
        for layer, row in zip(measured.layers, self.subject.mapping.layers, strict=True):
            if self.mismatches[layer.name]:
                continue
            if layer.macs != row.predicted.macs:
                self.failures.append(
                    f"layer {layer.name!r} did {layer.macs} MACs, "
                    f"not the model's {row.predicted.macs}"
                )
            elif layer.dram_words != row.predicted.dram_words:
                message = "layer %r moved %d DRAM words, not the predicted %d"
                log.warning(message, layer.name, layer.dram_words, row.predicted.dram_words)
        return measured
