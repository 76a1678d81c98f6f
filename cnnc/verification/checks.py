"""The two questions of `verify`: is every step bit-exact, and are the outputs near the model's?"""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cnnc.verification.accuracy import lost_channel, relative_error
from cnnc.verification.diagnosis import diagnosis, misreading
from cnnc.verification.exactness import Checker
from cnnc.verification.floats import Floats
from cnnc.verification.int8 import judge_int8
from cnnc.verification.opening import open_subject
from cnnc.verification.result import LayerCheck, Verification
from cnnc.verification.subject import consistent
from grammars.bundle.folder import MASTER_FLITS, MASTER_TEXT, Contents, has_member, member
from grammars.languages.packets import encode
from grammars.tooling.arrays import Array, Arrays

log = logging.getLogger("cnnc")


def _warn_if_flits_are_stale(contents: Contents) -> None:
    signatures = {name: program.params for name, program in contents.programs.items()}
    flits = encode(contents.configs, signatures, contents.manifest.target)
    if (
        not has_member(contents.folder, MASTER_FLITS)
        or member(contents.folder, MASTER_FLITS).read_bytes() != flits
    ):
        log.warning("%s does not match %s, which is what was verified", MASTER_FLITS, MASTER_TEXT)


def _layer_checks(checker: Checker, floats: Floats) -> Iterator[LayerCheck]:
    for step in checker.manifest.rows:
        last, name = checker.subject.chain(step)[-1], step.name
        wanted = floats.values.get(last.result.tensor) if last.result else None
        with consistent(checker.subject.contents.folder):
            value = checker.expected.value(last)
        error = None if value is None or wanted is None else relative_error(value, wanted)
        saturations, at_fault = checker.saturations[name], checker.at_fault.get(name)
        yield LayerCheck(name, checker.mismatches[name], error, saturations, at_fault)


def _is_misshapen(name: str, value: Array, floats: Floats) -> bool:
    """A shape that depends on the values may differ, as long as the float models agree on it."""
    wanted = floats.values[name]
    if not isinstance(wanted, np.ndarray) or np.shape(value) == wanted.shape:
        return False
    return bool(np.shape(floats.of_reading([name])[name]) != wanted.shape)


def _complaints(outputs: Arrays, floats: Floats, tolerance: float) -> Iterator[tuple[str, str]]:
    for name, value in outputs.items():
        wanted = floats.values[name]
        if (error := relative_error(value, wanted) or 0) > tolerance:
            yield (
                name,
                f"is {error:.3%} from {floats.name}, past the tolerance of {100 * tolerance:g}%",
            )
        elif lost := lost_channel(value, wanted, tolerance):
            yield name, f"is only {error:.3%} from {floats.name}, but {lost}"
        elif _is_misshapen(name, value, floats):
            yield name, f"has the shape {np.shape(value)}, not {wanted.shape}"


def _float_failures(
    checker: Checker, outputs: Arrays, floats: Floats, tolerance: float
) -> list[str]:
    if not (complaints := dict(_complaints(outputs, floats, tolerance))):
        return []
    why = misreading(checker, floats, list(complaints), tolerance)
    why = why or diagnosis(checker, floats, tolerance)
    return [f"output {name!r} {complaint}; {why}" for name, complaint in complaints.items()]


def check_bundle(
    contents: Contents,
    inputs: Arrays | None,
    tolerance: float,
    max_cycles: int | None,
    progress: Callable[[float], None],
) -> Verification:
    _warn_if_flits_are_stale(contents)
    manifest, subject = contents.manifest, open_subject(contents, inputs)
    results = (subject.chain(step)[-1].result for step in manifest.rows)
    checker, beside = Checker(subject, max_cycles), ThreadPoolExecutor(2)
    try:
        pending = beside.submit(Floats, subject, [view.tensor for view in results if view])
        measured, floats = checker.run(beside, progress), pending.result()
    finally:
        beside.shutdown(wait=False, cancel_futures=True)
    outputs = checker.machine.outputs()
    int8 = judge_int8(outputs, floats, tolerance)
    inexact = _float_failures(checker, outputs, floats, tolerance)
    return Verification(
        failures=(*checker.failures, *inexact, *int8.failures),
        layers=tuple(_layer_checks(checker, floats)),
        output_errors={k: relative_error(v, floats.values[k]) for k, v in outputs.items()},
        seeded_weights=bool(manifest.missing_weights),
        predicted=subject.mapping.performance(manifest),
        measured=measured,
        reference=floats.name,
        int8_distances=int8.distances,
        notes=(*floats.notes, *int8.notes),
    )
