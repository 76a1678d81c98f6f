"""The text files of a bundle, from their templates. Users' names stay text in all of them."""

import re
import struct
from collections.abc import Sequence
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from compiler.ir.printing import lines
from compiler.programs import Step
from grammars.bundle.manifest import Manifest, MeshStep
from grammars.errors import printable
from grammars.languages.master import Config
from grammars.languages.packets import CELL_BITS, Signatures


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


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("backends"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"printable": printable, "c_string": c_string}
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
    flit_bits = manifest.target.noc.flit_bits
    flits: list[str] = []
    table = []
    cells = flit_bits // CELL_BITS
    row = "{" + ", ".join(["0x%08xu"] * cells) + "}"
    for (step, configs), data in zip(steps, encoded, strict=True):
        new = [row % flit for flit in struct.iter_unpack(f"<{cells}I", data)]
        table.append(
            {"name": step.name, "first_flit": len(flits), "flits": len(new), "cores": len(configs)}
        )
        flits += new
    return _render(
        "master_config.h",
        model=manifest.model,
        flit_bits=flit_bits,
        flits=flits,
        steps=table,
        programs=sorted(signatures),
        ports=manifest.target.dram_positions,
        cores=manifest.target.core_positions,
        striped=manifest.striped_weights,
    )
