"""Running a bundle with every step checked."""

import logging
import sys
from collections.abc import Callable, Iterable
from math import isfinite, prod

import numpy as np

from cnnc.verification.reference import expected_words
from cnnc.verification.result import LayerCheck, Verification
from cnnc.verification.subject import Subject, open_subject
from compiler.ir.layers import Network
from grammars.bundle.folder import MASTER_FLITS, MASTER_TEXT, Contents, has_member, member
from grammars.bundle.manifest import HostStep, MeshStep
from grammars.bundle.results import LayerResult, Performance
from grammars.bundle.words import from_words, to_words
from grammars.languages.packets import encode
from grammars.tooling.arrays import Array, Arrays
from runtime_sim.host import HostModel
from runtime_sim.inference import Inference

log = logging.getLogger("cnnc")


class _Expected:
    """The words that each tensor should hold, kept apart from the machine's memory."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._memory: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        network, (root, offset) = self._network, self._network.root(name)
        shape = network.shapes[name]
        if root not in self._memory:
            self._memory[root] = np.zeros(prod(network.shapes[root]), np.int16)
        size = (prod(shape[:1]), prod(shape[1:]))
        strides = (2 * network.image_stride(name), 2)
        return np.ndarray(size, np.int16, self._memory[root].data, 2 * offset, strides)

    def __setitem__(self, name: str, words: Array) -> None:
        self[name][...] = words.reshape(self[name].shape)


def relative_error(actual: Array, wanted: Array) -> float | None:
    comparable = (
        isinstance(wanted, np.ndarray) and wanted.dtype.kind in "fiu" and wanted.dtype != np.int64
    )
    if not comparable or np.shape(actual) != wanted.shape:
        return None
    finite = np.isfinite(wanted)
    exact = wanted[finite].astype(np.float64)
    difference = actual[finite].astype(np.float64)
    error = float(np.linalg.norm(difference - exact) / (np.linalg.norm(exact) or 1))
    return error if isfinite(error) else sys.float_info.max  # JSON has no NaN or infinity


class _Checker:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.manifest = subject.contents.manifest
        graph = subject.graph
        self.machine = Inference(
            subject.contents,
            HostModel(graph.nodes, graph.constants, graph.opsets),
            subject.image,
            subject.inputs,
        )
        self.expected = _Expected(subject.network)
        self.probes = {
            step.output: subject.network.copies.get(step.output, step.output)
            for step in self.manifest.mesh_steps
        }
        self.floats = next(
            graph.run([subject.inputs], [*self.probes.values(), *self.manifest.outputs])
        )
        self.failures: list[str] = []
        self.checks: list[LayerCheck] = []
        self.measured: list[LayerResult] = []
        self.take_floats(subject.inputs)

    def take_floats(self, names: Iterable[str]) -> None:
        for name in self.manifest.tensors.keys() & set(names):
            self.expected[name] = to_words(
                self.machine.floats[name], self.manifest.tensors[name].fraction_bits
            )[0]

    def check_intact(self, names: Iterable[str]) -> None:
        """Tensors that the host reads from DRAM may have been written over since their step."""
        for name in sorted(self.manifest.tensors.keys() & set(names) - self.machine.floats.keys()):
            if not np.array_equal(self.machine.words(name).ravel(), self.expected[name].ravel()):
                self.failures.append(f"tensor {name!r} was overwritten before the host read it")

    def host_step(self, step: HostStep) -> None:
        self.check_intact(self.machine.host.inputs_of(step))
        self.machine.run_host(step)
        self.take_floats(step.outputs)

    def mesh_step(self, step: MeshStep, max_cycles: int | None) -> None:
        subject = self.subject
        machine = self.machine
        entry = self.subject.mapping.layers[len(self.checks)]
        for layer in subject.layers(len(self.checks)):
            inputs = [self.expected[name] for name in layer.inputs]
            psum_bits = self.manifest.target.core.psum_bits
            self.expected[layer.output] = expected_words(
                layer, inputs, subject.numerics[layer.name], entry.psum_channels, psum_bits
            )
        tensor = self.manifest.tensors[step.output]
        wanted = self.expected[step.output].reshape(tensor.shape)
        machine.write_words(step.output, ~wanted)  # so that a word left unwritten cannot be right
        run = machine.run_mesh(step, max_cycles)
        words = machine.words(step.output)
        wrong = np.argwhere(words != wanted)
        if len(wrong):
            at = tuple(wrong[0].tolist())
            self.failures.append(
                f"layer {step.name!r}: {len(wrong)} of {words.size} words differ from the "
                f"integer reference, first at {at}: {words[at]}, not {wanted[at]}"
            )
        elif run.layer.macs != entry.predicted.macs:
            self.failures.append(
                f"layer {step.name!r} did {run.layer.macs} MACs, "
                f"not the model's {entry.predicted.macs}"
            )
        elif run.layer.dram_words != entry.predicted.dram_words:
            log.warning(
                "layer %r moved %d DRAM words, not the predicted %d",
                step.name,
                run.layer.dram_words,
                entry.predicted.dram_words,
            )
        self.expected[step.output] = words  # later layers are judged on their own work
        error = relative_error(
            from_words(words, tensor.fraction_bits), self.floats[self.probes[step.output]]
        )
        saturations = run.saturations + sum(machine.saturated.get(name, 0) for name in step.inputs)
        self.checks.append(LayerCheck(step.name, len(wrong), error, saturations))
        self.measured.append(run.layer)

    def output_errors(self, tolerance: float) -> dict[str, float | None]:
        self.check_intact(self.manifest.outputs)
        errors = {
            name: relative_error(value, self.floats[name])
            for name, value in self.machine.outputs().items()
        }
        advice = ""
        if any(self.machine.saturated.values()) or any(check.saturations for check in self.checks):
            advice = "; values saturate, so compile with --calibration and inputs like these"
        for name, error in errors.items():
            if error is None and name in self.subject.graph.shapes:
                self.failures.append(f"output {name!r} differs in shape from ONNX Runtime's")
            if (error or 0) > tolerance:
                self.failures.append(
                    f"output {name!r} is {error:.3%} from ONNX Runtime's, "
                    f"past the tolerance of {100 * tolerance:g}%{advice}"
                )
        return errors


def _warn_if_flits_are_stale(contents: Contents) -> None:
    signatures = {name: program.params for name, program in contents.programs.items()}
    flits = encode(contents.configs, signatures, contents.manifest.target)
    if (
        not has_member(contents.folder, MASTER_FLITS)
        or member(contents.folder, MASTER_FLITS).read_bytes() != flits
    ):
        log.warning("%s does not match %s, which is what was verified", MASTER_FLITS, MASTER_TEXT)


def check_bundle(
    contents: Contents,
    inputs: Arrays | None,
    tolerance: float,
    max_cycles: int | None,
    progress: Callable[[float], None],
) -> Verification:
    _warn_if_flits_are_stale(contents)
    manifest, subject = contents.manifest, open_subject(contents, inputs)
    checker = _Checker(subject)
    for done, step in enumerate(manifest.steps, 1):
        if isinstance(step, HostStep):
            checker.host_step(step)
        else:
            checker.mesh_step(step, max_cycles)
        progress(done / len(manifest.steps))
    errors = checker.output_errors(tolerance)
    return Verification(
        failures=tuple(checker.failures),
        layers=tuple(checker.checks),
        output_errors=errors,
        seeded_weights=bool(manifest.missing_weights),
        predicted=subject.mapping.performance(manifest),
        measured=Performance.of(checker.measured, manifest),
    )
