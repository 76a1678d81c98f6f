"""The text files of a bundle, from their templates. Users' names stay text in all of them."""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from compiler.ir.printing import lines
from compiler.programs import Step
from grammars.bundle.manifest import Manifest, MeshStep
from grammars.errors import printable
from grammars.languages.master import Config
from grammars.languages.packets import CELL_BITS, Signatures

_FLITS_IN_A_ROW = 3


def c_string(text: str) -> str:
    """A C literal. All but the plainest characters are octal, so none can end it or a comment."""
    plain = re.compile(rb"[A-Za-z0-9_ .:-]")
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in data) + '"'


def safe_name(text: str) -> str:
    """Users' text as a name that every file system takes."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[-48:] or "unnamed"


def program_name(number: int, layer: str) -> str:
    return f"{number:04}_{safe_name(layer)}"


def _settings(params: Mapping[str, int]) -> str:
    return "".join([f" {name}={value}" for name, value in params.items()])


def _flit_rows(data: bytes, cells: int) -> Iterator[str]:
    """A few flits in each, as C initialisers. A batch has very many, and most of them repeat."""
    flit, size = (
        "{" + ", ".join(["0x%08xu"] * cells) + "}",
        _FLITS_IN_A_ROW * cells * CELL_BITS // 8,
    )

    @cache
    def text(row: bytes) -> str:
        return ", ".join([flit % each for each in struct.iter_unpack(f"<{cells}I", row)])

    return (text(data[at : at + size]) for at in range(0, len(data), size))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("backends"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"printable": printable, "c_string": c_string, "settings": _settings}
    return environment


def _render(template: str, **values: object) -> str:
    return _environment().get_template(f"{template}.j2").render(values)


def render_program(step: Step) -> str:
    task, nest = step.task, step.nest
    shape = " + ".join(str(layer.operator) for layer in task.layers)
    return _render(
        "program.asip",
        name=task.name,
        shape=shape,
        tile=task.choice.plan.tile,
        params=nest.params,
        lines=lines(nest.body),
    )


def render_master(manifest: Manifest, steps: Sequence[tuple[MeshStep, Sequence[Config]]]) -> str:
    return _render("master.cfg", model=manifest.model, steps=steps)


def render_header(
    manifest: Manifest,
    steps: Sequence[tuple[MeshStep, Sequence[Config]]],
    encoded: Sequence[bytes],
    signatures: Signatures,
) -> str:
    flit_bits, table, flits = manifest.target.noc.flit_bits, [], 0
    for (step, configs), data in zip(steps, encoded, strict=True):
        count = 8 * len(data) // flit_bits
        table.append(
            {"name": step.name, "first_flit": flits, "flits": count, "cores": len(configs)}
        )
        flits += count
    return _render(
        "master_config.h",
        model=manifest.model,
        flit_bits=flit_bits,
        flits=flits,
        rows=_flit_rows(b"".join(encoded), flit_bits // CELL_BITS),
        steps=table,
        programs=sorted(signatures),
        ports=manifest.target.dram_positions,
        cores=manifest.target.core_positions,
        striped=manifest.striped_weights,
    )
