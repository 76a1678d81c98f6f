"""How far the mesh is from an int8 file itself, and why."""

from typing import NamedTuple

from cnnc.verification.accuracy import relative_error
from cnnc.verification.floats import Floats
from grammars.tooling.arrays import Arrays

_ROUNDING = "the file rounds its activations to integers at every layer, and the mesh does not"


class Int8Verdict(NamedTuple):
    distances: dict[str, float | None]
    notes: list[str]
    failures: list[str]


def judge_int8(outputs: Arrays, floats: Floats, tolerance: float) -> Int8Verdict:
    """The distance is no failure, unless it stays when the file's rounding is taken out."""
    verdict = Int8Verdict({}, [], [])
    for name, rounded in floats.int8_outputs.items():
        verdict.distances[name] = distance = relative_error(outputs[name], rounded)
        if distance is None:
            continue
        start = f"output {name!r} is {distance:.3%} from the int8 file"
        unrounded = floats.unrounded_outputs.get(name)
        rest = None if unrounded is None else relative_error(floats.values[name], unrounded)
        if rest is None:
            verdict.notes.append(f"{start}: {_ROUNDING} (not checked: that this is the only cause)")
        elif min(rest, distance) <= tolerance:
            without = f"without its rounding the file is {rest:.3%} from its float reading"
            verdict.notes.append(f"{start}: {_ROUNDING}; {without}")
        else:
            verdict.failures.append(
                f"{start}, and without its rounding the file is still {rest:.3%} from its float "
                "reading, so cnnc misreads it: report this, and compile the float model meanwhile"
            )
    return verdict
