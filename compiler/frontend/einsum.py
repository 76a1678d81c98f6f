"""An `Einsum` of two tensors that is a matrix product, as a `MatMul` between changes of view."""

from math import prod

from compiler.frontend.graph import attribute
from compiler.frontend.writer import Writer


def _ordered(writer: Writer, tensor: str, letters: str, wanted: str) -> str:
    order = [letters.index(letter) for letter in wanted]
    return tensor if letters == wanted else writer.add("Transpose", tensor, perm=order)


def as_matmul(writer: Writer) -> None:
    """Nothing for an ellipsis, a diagonal, broadcasting, or a sum within one operand."""
    node, known = writer.original, writer.known
    given, arrow, result = attribute(node, "equation").replace(" ", "").partition("->")
    operands = list(zip(node.input, given.split(","), strict=True))
    if len(operands) != 2 or not arrow or "." in given:
        return
    (a, left), (b, right) = sorted(operands, key=lambda operand: operand[0] in known.constants)
    axes = {pair for name, term in operands for pair in zip(term, known.shapes[name], strict=True)}
    sizes = dict(axes)
    repeats = any(len(set(term)) < len(term) for term in (left, right, result))
    if repeats or len(sizes) < len(axes) or not set(left) ^ set(right) <= set(result):
        return
    shared = "".join(x for x in result if x in left and x in right)
    inner = "".join(x for x in left if x not in result)
    rows, columns = ("".join(x for x in result if x not in other) for other in (right, left))

    def matrices(tensor: str, letters: str, *groups: str) -> str:
        """The shared axes stay apart, and each group becomes one axis."""
        ordered = _ordered(writer, tensor, letters, shared + "".join(groups))
        shape = (prod(sizes[x] for x in group) for group in (*shared, *groups))
        return writer.reshape(ordered, *shape)

    # Weights serve all rows alike, so those can stay apart too and the result lies as they do.
    by_weights = b in known.constants and not shared and rows
    first = matrices(a, left, *(rows if by_weights else [rows]), inner)
    product = writer.add("MatMul", first, matrices(b, right, inner, columns), main=True)
    letters = shared + rows + columns
    _ordered(writer, writer.reshape(product, *(sizes[x] for x in letters)), letters, result)
