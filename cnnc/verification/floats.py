"""The float results that a bundle is judged against.

They come from the user's own file, so that a fault in the frontend shows. `model.onnx`, which is
the frontend's reading of that file, stands in where the file cannot serve.
"""

import logging
from collections.abc import Iterable

import onnx
from google.protobuf.message import DecodeError

from cnnc.verification.source import RUNTIME, FloatRun, run_source
from cnnc.verification.subject import Subject
from cnnc.verification.unrounded import without_rounding
from grammars.bundle.folder import MODEL, SOURCE, member
from grammars.errors import BundleError
from grammars.tooling.arrays import Array

READING = "the file's float reading"
_UNCHECKED = f"not checked: that {MODEL}, which stood in for the original file, computes the same"

log = logging.getLogger("cnnc")


def _read_source(subject: Subject) -> onnx.ModelProto:
    path = member(subject.contents.folder, SOURCE)
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except (DecodeError, OSError):
        raise BundleError(f"{path} is damaged", "compile the model again") from None
    if not {value.name for value in model.graph.output}.issuperset(subject.manifest.outputs):
        message = f"{path} is not the model that the bundle was compiled from"
        raise BundleError(message, "compile the model again")
    return model


class Floats:
    """`values` has the outputs, and those `wanted` tensors that the reference has."""

    def __init__(self, subject: Subject, wanted: Iterable[str]) -> None:
        self._subject, outputs = subject, subject.manifest.outputs
        self._feed, wanted = {**subject.seeded, **subject.inputs}, [*outputs, *wanted]
        self.name, self.notes = RUNTIME, list[str]()
        self.from_source = False
        self.int8_outputs: dict[str, Array] = {}
        self.unrounded_outputs: dict[str, Array] = {}  # of an int8 file, if that is in QDQ form
        if subject.manifest.format_version == 1:
            self.notes.append(f"{_UNCHECKED}; a bundle of format 1 does not keep that file")
        else:
            quantised = subject.graph.quantised
            run = self._of_source(outputs if quantised else wanted)
            if run.engine is None:
                self.notes.append(f"{_UNCHECKED}; the file cannot be run, since {run.problem}")
                log.warning("%s", self.notes[-1])
            elif quantised:
                self.name, self.int8_outputs = READING, run.values
                if unrounded := without_rounding(_read_source(subject), subject.inputs):
                    self.unrounded_outputs = run_source(unrounded, self._feed, outputs).values
            else:
                self.name, self.from_source = run.engine, True
        self.values = run.values if self.from_source else self.of_reading(wanted)

    def _of_source(self, names: Iterable[str]) -> FloatRun:
        return run_source(_read_source(self._subject), self._feed, names)

    def of_reading(self, names: Iterable[str]) -> dict[str, Array]:
        """From `model.onnx`."""
        graph, inputs = self._subject.graph, self._subject.inputs
        known = {*inputs, *graph.constants, *(name for node in graph.nodes for name in node.output)}
        return next(graph.run([inputs], filter(known.__contains__, names)))

    def add(self, names: Iterable[str]) -> None:
        """More tensors from the same reference."""
        if absent := [name for name in names if name not in self.values]:
            more = self._of_source(absent).values if self.from_source else self.of_reading(absent)
            self.values |= more
