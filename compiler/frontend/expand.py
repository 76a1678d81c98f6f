"""Spelling compound operators with the plain ones that the mesh runs."""

from compiler.frontend.fused import FUSED
from compiler.frontend.graph import attribute, operator
from compiler.frontend.old_opsets import align_operand, has_old_axis
from compiler.frontend.padding import explicit_pads, implies_padding
from compiler.frontend.writer import Writer, rename_inputs

_BATCHED_INPUTS = (0, 5, 6)  # of a recurrent node: the sequence and the initial states


def _sum(writer: Writer) -> None:
    total, *terms = writer.original.input
    for index, term in enumerate(terms, 1):
        total = writer.add("Add", total, term, main=index == len(terms))


def _sequence_first(writer: Writer) -> None:
    """A recurrent node with its batch first, between transposes: ONNX Runtime lacks that layout."""
    node, swap = writer.original, [1, 0, 2]
    inputs = [
        writer.add("Transpose", name, perm=swap) if name and at in _BATCHED_INPUTS else name
        for at, name in enumerate(node.input)
    ]
    writer.like(node.op_type, *inputs, without=("layout",))
    results = [writer.tensors.fresh(f"{name}/sequence_first") for name in node.output]
    writer.nodes[-1].output[:] = results
    for at, result in enumerate(results):
        writer.give(writer.add("Transpose", result, perm=swap if at else [2, 0, 1, 3]), at)


def _taken_branch(writer: Writer, condition: bool) -> None:
    """The nodes of the side that an `If` always takes."""
    branch = attribute(writer.original, "then_branch" if condition else "else_branch")
    names = {tensor.name: writer.add("Constant", value=tensor) for tensor in branch.initializer}
    for node in branch.node:
        writer.add(node.op_type, *node.input)
        copy = writer.nodes[-1]
        copy.domain = node.domain
        copy.attribute.extend(node.attribute)
        rename_inputs(copy, names)
        names |= {name: writer.tensors.fresh(name) for name in node.output if name}
        copy.output[:] = [names.get(name, name) for name in node.output]
    for inner, outer in reversed(list(zip(branch.output, writer.original.output, strict=True))):
        writer.add("Identity", names.get(inner.name, inner.name))
        writer.nodes[-1].output[0] = outer


def expand(writer: Writer) -> None:
    """Writes what replaces a node. Nothing, if it is plain already."""
    node, op, known = writer.original, operator(writer.original), writer.known
    constants = known.constants if known.placeholders.isdisjoint(node.input) else {}
    if op in FUSED:
        FUSED[op](writer)
    elif has_old_axis(node):
        align_operand(writer)
    elif implies_padding(node):
        explicit_pads(writer)
    elif op == "If" and node.input[0] in constants:
        _taken_branch(writer, bool(constants[node.input[0]].item()))
    elif op in ("GRU", "LSTM", "RNN") and attribute(node, "layout"):
        _sequence_first(writer)
    elif op == "Sum" and len(node.input) > 2:
        _sum(writer)
