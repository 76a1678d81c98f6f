"""The IR as text. A nest that is fully lowered prints as the program language."""

from collections.abc import Iterator, Mapping

from compiler.ir.layers import Host, Layer, Network
from compiler.ir.nest import Compute, Nest, Rows
from compiler.ir.operator import IFMAP, OFMAP
from compiler.ir.work import Work, prefix
from grammars.errors import printable
from grammars.languages.expr import Var
from grammars.languages.program import Block, Branch, Let, Loop, Statement


def _heading(statement: Statement) -> str:
    match statement:
        case Let(name, value):
            return f"let {name} = {value}"
        case Loop(name, begin, end, step):
            return f"for {name} in {begin} .. {end}{f' step {step}' * (step != 1)}"
        case Branch(condition):
            return f"if {condition}"
    return str(statement)


def lines(block: Block, indent: str = "") -> Iterator[str]:
    for statement in block:
        yield indent + _heading(statement) + " {" * bool(statement.blocks)
        for position, inner in enumerate(statement.blocks.values()):
            if position and inner:
                yield f"{indent}}} else {{"
            yield from lines(inner, indent + "  ")
        if statement.blocks:
            yield f"{indent}}}"


def nest_text(nest: Nest) -> str:
    head = [f"param {name} = {list(values)}" for name, values in nest.per_core.items()]
    head += [f"buffer {name}[{words}]" for name, words in nest.buffers.items()]
    return "\n".join([*head, *lines(nest.body)])


def untiled(work: Work) -> Nest:
    """A step before tiling: each operator in turn, on the whole of each image."""
    names = [IFMAP, *(f"{prefix(at)}result" for at in range(len(work.stages) - 1)), OFMAP]
    body = []
    for stage, source, result in zip(work.stages, names, names[1:], strict=False):
        patch = stage.whole._replace(out=stage.whole.out._replace(image=Var("image")))
        body.append(Compute(stage, patch, Rows(Var(source), 0, 0), Rows(Var(result), 0, 0)))
    return Nest(work, (Loop("image", 0, work.geometry.batch, 1, tuple(body)),))


def _layer_line(layer: Layer, fraction_bits: Mapping[str, int]) -> str:
    result = f"{layer.output} with {fraction_bits[layer.output]} fraction bits"
    return f"mesh {layer.name}: {layer.operator} ({', '.join(layer.inputs)}) -> {result}"


def network_text(network: Network, fraction_bits: Mapping[str, int]) -> str:
    text = []
    for step in network.steps:
        if isinstance(step, Host):
            text += [f"host {node.name}: {node.op} ({node.reason})" for node in step.nodes]
        else:
            text.append(_layer_line(step, fraction_bits))
    return "\n".join(map(printable, text))
