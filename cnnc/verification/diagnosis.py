"""Why an output is far from the float model's: the layer, the likely cause and the way out."""

from collections.abc import Iterable, Sequence

import numpy as np

from backends.layers_file import LayerRecord
from cnnc.verification.accuracy import first_jump, lost_channel, relative_error
from cnnc.verification.exactness import Checker
from cnnc.verification.floats import Floats
from grammars.bundle.folder import MODEL, SAMPLE
from grammars.bundle.manifest import MeshStep
from grammars.tooling.arrays import Array, Arrays

_FEW_STEPS = 100  # of a scale: words that are typically smaller have lost much to rounding
_CALIBRATE = "compile with --calibration and inputs like these"


def _first_off(
    pairs: Iterable[tuple[Array | None, Array | None]], tolerance: float
) -> tuple[int, str] | None:
    """Among results and their references, where the error jumps or else a channel is lost."""
    errors: list[float | None] = []
    lost = None
    for at, (actual, wanted) in enumerate(pairs):
        if actual is None or wanted is None:
            errors.append(None)
            continue
        errors.append(relative_error(actual, wanted))
        if lost is None and lost_channel(actual, wanted, tolerance):
            lost = at
    if (jump := first_jump(errors, tolerance)) is not None:
        earlier = max((error or 0 for error in errors[:jump]), default=0)
        return jump, f"the error jumps from {earlier:.2%} to {errors[jump]:.2%}"
    return None if lost is None else (lost, "a channel is first lost")


def _is_off(actual: Array, wanted: Array, tolerance: float) -> bool:
    far = (relative_error(actual, wanted) or 0) > tolerance
    return (
        far or np.shape(actual) != np.shape(wanted) or bool(lost_channel(actual, wanted, tolerance))
    )


def misreading(checker: Checker, floats: Floats, outputs: Sequence[str], tolerance: float) -> str:
    """Empty if `model.onnx` gives the outputs that the user's file does."""
    if not floats.from_source:
        return ""
    ours: Arrays = floats.of_reading(outputs)
    if not any(_is_off(ours[name], floats.values[name], tolerance / 2) for name in outputs):
        return ""
    nodes = checker.subject.graph.nodes
    names = [node.output[0] for node in nodes]
    floats.add(names)
    ours = floats.of_reading(names)
    found = _first_off(((ours.get(name), floats.values.get(name)) for name in names), tolerance)
    where = f"{found[1]} at node {nodes[found[0]].name!r}, and " if found else ""
    return (
        f"{where}{MODEL} differs from the file even in float, so cnnc misreads the file: "
        "report this, and export the model in float32 with another opset meanwhile"
    )


def _cause(checker: Checker, step: MeshStep, record: LayerRecord) -> str:
    manifest = checker.manifest
    earlier = [each.name for each in manifest.rows[: manifest.rows.index(step) + 1]]
    if any(checker.mismatches[name] for name in earlier):
        return "words differ from the integer reference by then, so mend the programs first"
    if any(checker.saturations[name] for name in earlier):
        return f"values saturate, so {_CALIBRATE}"
    words = np.abs(checker.expected.words(record).astype(np.int32))
    if words.any() and np.median(words[words > 0]) >= _FEW_STEPS:
        psums = "--set core.psum_bits=32 or " * (manifest.target.core.psum_bits < 32)
        return (
            "nothing saturates, so it magnifies the rounding of its inputs, weights or sums: "
            f"try {psums}calibration inputs without outliers"
        )
    if SAMPLE not in manifest.files:
        return f"its values are far smaller than its scale expects, so {_CALIBRATE}"
    return (
        "most of its values are far below the largest that calibration saw: calibrate with inputs "
        "like these, or bring the model's channels to like ranges"
    )


def diagnosis(checker: Checker, floats: Floats, tolerance: float) -> str:
    """For a bundle whose `model.onnx` is right."""
    subject = checker.subject
    layers = [
        (step, record, record.result.tensor)
        for step in subject.manifest.rows
        for record in subject.chain(step)
        if record.result
    ]
    floats.add(name for *_, name in layers)
    pairs = ((checker.expected.value(each), floats.values.get(name)) for _, each, name in layers)
    if found := _first_off(pairs, tolerance):
        step, record, _ = layers[found[0]]
        fused = f" (fused into {step.name!r})" * (record.name != step.name)
        return f"{found[1]} at layer {record.name!r}{fused}: {_cause(checker, step, record)}"
    if any(checker.saturations.values()):
        return f"no layer stands out, but values saturate, so {_CALIBRATE}"
    if hosts := subject.manifest.host_steps[-1:]:
        return (
            f"no layer stands out, so the host's nodes from {hosts[0].nodes[0].name!r} on magnify "
            "small errors: end the model before them, or raise --tolerance"
        )
    return "no layer stands out, so rounding adds up: raise --tolerance if that is acceptable"
