import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from grammars.errors import BundleError
from grammars.languages.expr import OPERATORS, Binary, Var, apply, slope
from grammars.languages.master import Config, parse_master
from grammars.languages.packets import decode, encode
from grammars.languages.program_parser import parse_program
from grammars.target.file import load_target

TREES = st.recursive(
    st.integers(-3, 5) | st.sampled_from([Var("a"), Var("b")]),
    lambda trees: st.builds(Binary, st.sampled_from(list(OPERATORS)), trees, trees),
    max_leaves=8,
)


def value_of(expr, **values):
    if isinstance(expr, Binary):
        return OPERATORS[expr.op](value_of(expr.left, **values), value_of(expr.right, **values))
    return values[expr.name] if isinstance(expr, Var) else expr


def simplified(expr):
    return (
        apply(expr.op, simplified(expr.left), simplified(expr.right))
        if isinstance(expr, Binary)
        else expr
    )


@given(TREES)
def test_simplifying_printing_and_parsing_keep_an_expressions_value(tree):
    try:
        expected = value_of(tree, a=7, b=-4)
    except ZeroDivisionError:
        return
    for form in (tree, simplified(tree)):
        (let,) = parse_program(f"param a, b\nlet c = {form}", "p").body
        assert value_of(let.value, a=7, b=-4) == expected


def test_only_a_linear_expression_has_a_slope():
    a, b = Var("a"), Var("b")

    assert value_of(slope(3 - (a * b + b % 4) * 2, "a"), b=5) == -10
    assert [slope(expr, "a") for expr in (a * a, a % 4, a // 2)] == [None] * 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wait\nfor i in 0 4 {\n}", "p.asip:2:12: syntax error: unexpected '4'"),
        ("wait $", "p.asip:1:6: syntax error"),
        ("if 1 {\nwait", "unexpected end of file"),
        ("\n  mack lanes=1", r"(?s)p.asip:2:3: unknown instruction 'mack'.*did you mean 'mac'"),
        ("mac lanes=1", "needs the operand 'sram'"),
        ("wait pendng=1", "did you mean 'pending'"),
        ("wait pending=1, pending=2", "given twice"),
        ("if 1 {\nlet a = 1\n}\nwait pending=a", "p.asip:4: 'a' is not defined"),
        ("let a = 99999999999", "does not fit in 32 bits"),
        ("let a = " + "1 + " * 5000 + "1", "nested deeper"),
        ("if 1 {\n" * 5000 + "}\n" * 5000, "nested deeper"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_program_is_refused_with_its_place(text, cause):
    with pytest.raises(BundleError, match=cause):
        parse_program(text, "p.asip")


def test_a_syntax_error_in_the_master_configuration_has_its_place():
    with pytest.raises(BundleError, match=r"master.cfg:2:15: syntax error"):
        parse_master("# first\nconfig step=0 kore=(1,0) program=p", "master.cfg")


def test_a_configuration_packet_has_the_documented_flits():
    (config,) = parse_master("config step=3 core=(2,1) program=q b=-2 a=7 c=1", "master.cfg")

    flits = struct.unpack(
        "<5Q", encode([config], {"p": (), "q": ("a", "b", "c")}, load_target("mesh5x5"))
    )

    assert flits == (0x01000042, 3, 0x1_00000003, 0xFFFFFFFE_00000007, 1)


@given(
    st.lists(st.integers(-(2**31) + 1, 2**31 - 1), max_size=90),
    st.sampled_from([3, 40]),
    st.sampled_from([32, 64, 128]),
)
def test_configurations_of_any_length_decode_to_themselves(values, packet_flits, flit_bits):
    target = load_target("mesh5x5", {"noc.packet_flits": packet_flits, "noc.flit_bits": flit_bits})
    params = {f"v{at}": value for at, value in enumerate(values)}
    configs = (Config(0, (4, 3), "p", params), Config(1, (1, 0), "p", params))
    signatures = {"p": list(params)}
    data = encode(configs, signatures, target)

    assert decode(data, signatures, target) == configs
    with pytest.raises(BundleError, match=r"master\.bin"):
        decode(data[:-4], signatures, target)
