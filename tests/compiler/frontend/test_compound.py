"""Compound operators and idioms reach the mesh, and give ONNX Runtime's answer for the original."""

import numpy as np
import pytest

from tests.support.blocks.views import reshape_to
from tests.support.models import (
    between_layers,
    checked,
)

f32 = np.float32


FUTURE = np.triu(np.ones((6, 10), bool), 1)


def padded_pool(value, margins=(0, 0, 0, 1, 0, 0, 1, 1)):
    def build(net, x):
        y = net.add("Pad", x, np.array(margins), f32(value))
        return net.add("MaxPool", y, kernel_shape=[3, 3], strides=[2, 2], pads=[1, 0, 0, 0])

    return build


def chunk(*lengths, index, **attributes):
    def build(net, x):
        parts = net.add("SplitToSequence", x, *map(np.array, lengths), **attributes)
        return reshape_to(net, net.add("SequenceAt", parts, np.array(index)), 2, -1, 1, 10)

    return build


def attention_of_tokens(net, x):
    tokens = reshape_to(net, x, 2, 48, 10)
    y = net.add("Attention", tokens, tokens, tokens, q_num_heads=2, kv_num_heads=2, is_causal=1)
    return reshape_to(net, y, 2, 8, 6, 10)


FORMS = {
    "Max of three": lambda n, x: n.add("Max", x, n.add("Tanh", x), n.conv(x, 8, 8, (1, 1))),
    "Mean": lambda n, x: n.add("Mean", x, n.add("Tanh", x), n.conv(x, 8, 8, (1, 1))),
    "GroupNormalization": lambda n, x: n.add(
        "GroupNormalization", x, n.random(8), n.random(8), num_groups=2
    ),
    "RMSNormalization": lambda n, x: n.add("RMSNormalization", x, n.random(6, 10), axis=2),
    "ReduceL2": lambda n, x: n.add("Mul", x, n.add("ReduceL2", x, np.array([2, 3]))),
    "masked_fill": lambda n, x: n.add("Softmax", n.add("Where", FUTURE, f32(-np.inf), x)),
    "where": lambda n, x: n.add("Softmax", n.add("Where", ~FUTURE, x, f32(-1e9))),
    "Attention": lambda n, x: n.add("Attention", x, n.add("Tanh", x), x, scale=0.2),
    "Attention with a mask": lambda n, x: n.add("Attention", x, x, x, ~FUTURE[:, :6]),
    "Attention of tokens": attention_of_tokens,
    "pool padded with -inf": padded_pool(-np.inf),
    "pool padded with the least float": padded_pool(np.finfo(f32).min),
    "chunk": chunk(3, index=-1, axis=1),
    "split": chunk([1, 5, 2], index=1, axis=1),
    "unbind": chunk(index=2, axis=2, keepdims=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_compound_form_runs_on_the_mesh(form):
    assert checked(between_layers(FORMS[form], opset=23), tolerance=0.002)[1] == ()


@pytest.mark.parametrize(
    "build",
    [
        lambda n, x: n.add("Einsum", x, x, equation="...ij,...kj->...ik"),
        lambda n, x: n.add("Einsum", x, x, equation="bcij,bckl->bcik"),
        lambda n, x: n.add("Where", FUTURE, f32(-1), x),
        lambda n, x: n.add("Attention", x, x, x, softcap=2.0),
        lambda n, x: n.add("LpNormalization", x, p=1),
    ],
)
def test_a_form_that_is_not_covered_stays_whole_on_the_host(build):
    net = between_layers(build, opset=23)

    assert checked(net, tolerance=0.002)[1] == (net.nodes[1].name,)


@pytest.mark.parametrize("value", [-np.inf, -1e4])
def test_a_pool_whose_huge_padding_is_not_its_own_stays_on_the_host(value):
    net = between_layers(padded_pool(value, (0, 0, 0, 0, 0, 0, 1, -1)))

    assert checked(net, tolerance=0.002)[1] == ("pad1", "maxpool2")
