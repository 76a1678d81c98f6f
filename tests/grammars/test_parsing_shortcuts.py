"""The parsers' shortcuts give what Lark gives for the whole file, errors and line numbers too."""

import random
from pathlib import Path

import pytest

from grammars.errors import BundleError
from grammars.languages.master import parse_master
from grammars.languages.program_parser import parse_program

BUNDLE = Path(__file__).parents[1] / "data" / "format1" / "bundle"
SCRAPS = [
    "",
    " ",
    "\t",
    "\f",
    "\n",
    "#",
    "{",
    "}",
    "} else {",
    "\n}\n",
    "\nparam a\n",
    "-",
    "=",
    "٣",
]
SCRAPS += ["9999999999", "\nif 1 {\n} else {\n} else {\n}\n", " shift=1", "\nlet q = 1 # {\n"]


def outcome(parse, text, shortcut):
    try:
        return repr(parse(text, "file", shortcut))
    except BundleError as error:
        return str(error)


@pytest.mark.parametrize(
    ("parse", "name"), [(parse_master, "master.cfg"), (parse_program, "programs/0003_gemm10.asip")]
)
def test_a_file_with_a_random_edit_reads_the_same_either_way(parse, name):
    rng, whole = random.Random(0), (BUNDLE / name).read_text()
    line_ends = [at for at, letter in enumerate(whole) if letter == "\n"]
    for _ in range(150):
        at = rng.choice([rng.randrange(len(whole)), rng.choice(line_ends)])
        text = whole[:at] + rng.choice(SCRAPS) + whole[at + rng.choice([0, 0, 1]) :]

        assert outcome(parse, text, True) == outcome(parse, text, False)


@pytest.mark.parametrize(
    "operands",
    [
        "sram=min(a, a==1), words=max(a, 2)",
        "sram=min(a, words=1)",
        "sram = 1,words=2",
        "sram=1, words=2, words=3",
        "sram=1, words=2, step=3",
        "sram=1, words=2,",
        "sram=1, words=2 {",
        "sram=1, wörds=2",
        "sram=1",
        "",
    ],
)
def test_operands_read_the_same_one_by_one_as_together(operands):
    text = f"param a\nfill {operands}"

    assert outcome(parse_program, text, True) == outcome(parse_program, text, False)


def test_every_stored_program_reads_the_same_either_way():
    texts = [path.read_text() for path in (BUNDLE / "programs").iterdir()]

    assert [outcome(parse_program, text, True) for text in texts] == [
        outcome(parse_program, text, False) for text in texts
    ]
