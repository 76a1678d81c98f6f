"""The IR as it stands before tiling, for `--dump-ir`."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from compiler.ir.builder import Builder
from compiler.ir.layers import Geometry, Host, Kind, Network
from compiler.ir.nest import Nest
from compiler.ir.work import Work
from grammars.errors import printable
from grammars.languages.program import Statement

_UPDATES = {
    Kind.CONV: "+= {weight} * {input}",
    Kind.DEPTHWISE: "+= {weight} * {input}",
    Kind.MAX: "max= {input}",
    Kind.AVERAGE: "+= {input} / taps",
    Kind.ADD: "= {input} + residual[{place}]",
    Kind.COPY: "= {input}",
}


@dataclass(frozen=True)
class _Update(Statement):
    text: str

    def __str__(self) -> str:
        return self.text


def naive_nest(geometry: Geometry) -> Nest:
    """A layer as the plain loops that define it, over the padded ifmap."""
    b, rows, columns = Builder(), geometry.rows, geometry.columns
    bounds = {"image": geometry.batch, "group": geometry.groups, "co": geometry.out_channels}
    bounds |= {
        "y": rows.out,
        "x": columns.out,
        "ky": rows.kernel,
        "ci": geometry.in_channels,
        "kx": columns.kernel,
    }
    with ExitStack() as loops:
        image, group, co, y, x, ky, ci, kx = (
            loops.enter_context(b.loop(n, 0, end)) for n, end in bounds.items()
        )
        plane = group * geometry.out_channels + co
        source = plane if geometry.kind.channelwise else group * geometry.in_channels + ci
        row = y * rows.stride + ky * rows.dilation
        column = x * columns.stride + kx * columns.dilation
        place = f"{image}, {plane}, {y}, {x}"
        terms = {
            "weight": f"filters[{plane}, {ci}, {ky}, {kx}]",
            "input": f"ifmap[{image}, {source}, {row}, {column}]",
        }
        b.add(_Update(f"ofmap[{place}] " + _UPDATES[geometry.kind].format(place=place, **terms)))
    return Nest(Work(geometry), b.body)


def describe_network(network: Network, fraction_bits: Mapping[str, int]) -> str:
    text = []
    for step in network.steps:
        if isinstance(step, Host):
            text += [f"host {node.name}: {node.op} ({node.reason})" for node in step.nodes]
        else:
            result = f"{step.output} with {fraction_bits[step.output]} fraction bits"
            text.append(f"mesh {step.name}: {step.geometry} ({', '.join(step.inputs)}) -> {result}")
    return "\n".join(map(printable, text))
