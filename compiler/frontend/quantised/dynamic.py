"""Dynamically quantised layers, which quantisers write as five nodes, as one.

    q, scale, zero = DynamicQuantizeLinear(x)
    y = Cast(ConvInteger(q, w, zero, w_zero)) * (scale * w_scale)

Once one node has both scales, x is the twin of q, and the run-time scale has no reader left.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from onnx import NodeProto, helper

from compiler.frontend.graph import input_of, operator
from grammars.tooling.onnx_tools import reads


def _producer(producers: Mapping[str, NodeProto], name: str, *ops: str) -> NodeProto | None:
    node = producers.get(name)
    return node if node and node.input and operator(node) in ops else None


def _joined(
    node: NodeProto, producers: Mapping[str, NodeProto], uses: Mapping[str, int]
) -> tuple[NodeProto, set[str]] | None:
    """For the last `Mul` of the pattern: its replacement, and the nodes that go with it."""
    for sums, factor in (node.input, node.input[::-1]) if len(node.input) == 2 else ():
        cast, scales = _producer(producers, sums, "Cast"), _producer(producers, factor, "Mul")
        product = cast and _producer(producers, cast.input[0], "ConvInteger", "MatMulInteger")
        source = product and _producer(producers, product.input[0], "DynamicQuantizeLinear")
        if not (cast and scales and product and source) or uses[sums] + uses[cast.input[0]] > 2:
            continue
        own = set(source.output[1:2])
        if len(others := [name for name in scales.input if name not in own]) != 1:
            continue
        inputs = [*product.input[:2], *own, *others, input_of(product, 2), input_of(product, 3)]
        op = f"{product.op_type}ToFloat"
        joined = helper.make_node(op, inputs, node.output, product.name, domain="cnnc")
        joined.attribute.extend(product.attribute)
        return joined, {cast.name, product.name}
    return None


def join_dynamic(nodes: Sequence[NodeProto], outputs: Collection[str]) -> list[NodeProto]:
    producers = {name: node for node in nodes for name in node.output}
    uses = Counter([*outputs, *(name for node in nodes for name in reads(node))])
    result, gone = [], set[str]()
    for node in nodes:
        found = _joined(node, producers, uses) if operator(node) == "Mul" else None
        result.append(found[0] if found else node)
        gone |= found[1] if found else set()
    return [node for node in result if node.domain == "cnnc" or node.name not in gone]
