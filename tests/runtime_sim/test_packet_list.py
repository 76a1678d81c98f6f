import csv

import pytest

from grammars.errors import InputError
from grammars.target.file import load_target
from runtime_sim.traffic import replay_file
from tests.support.models import public_case

HEADER = "created,src_x,src_y,dst_x,dst_y,flits\n"


def replay_text(tmp_path, text, router="paper", encoding="utf-8"):
    (tmp_path / "packets.csv").write_text(text, encoding, newline="")
    return replay_file(tmp_path / "packets.csv", load_target("mesh3x2", {"noc.router": router}))


@pytest.mark.parametrize(
    "name", ["5x5-lone", "5x5-uniform-0.2", "5x5-saturation-1.0", "4x3-hotspot-0.4"]
)
def test_every_packet_arrives_in_the_cycle_of_the_hermes_rtl(name):
    path = public_case("hermes") / f"{name}.csv"
    expected = [int(row["arrived"]) for row in csv.DictReader(path.read_text().splitlines())]

    assert replay_file(path, load_target(f"mesh{name[:3]}", {"noc.router": "hermes"})) == expected


@pytest.mark.parametrize(("router", "each"), [("paper", 5), ("hermes", 7)])
def test_rows_in_any_order_and_far_apart_take_the_time_of_a_lone_packet(tmp_path, router, each):
    text = f"{HEADER}{10**14},0,0,2,1,9\n3,0,0,0,0,1\n70000,2,0,1,0,30\n"

    assert replay_text(tmp_path, text, router) == [
        10**14 + 4 * each + 9,
        3 + each + 1,
        70000 + 2 * each + 30,
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "Flits;note;Created;Src X;src_y;dst_x;dst_y\r\n9,0;ä;1200;0;0;2;1\r\n;;;;;;\r\n",
            "utf-8-sig",
        ),
        (HEADER.replace(",", "\t") + "1.2E+03\t0\t0\t2\t1\t9.0", "utf-16"),
        ("sep=,\nMy packets\n\n" + HEADER + '# first\n"1,200", 0, 0, 2, 1, 9,\n', "utf-8"),
    ],
)
def test_a_list_reads_the_same_however_a_spreadsheet_saved_it(tmp_path, text, encoding):
    assert replay_text(tmp_path, text, encoding=encoding) == [1200 + 4 * 5 + 9]


def test_a_list_without_rows_has_no_arrivals(tmp_path):
    assert replay_text(tmp_path, HEADER) == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no column named 'created'"),
        ("flits," + HEADER, "more than one column named 'flits'"),
        (HEADER + "0,0,0,0,0,1\n\n0,3,0,0,0,1", "row 4: src_x is 3, but must be from 0 to 2"),
        (HEADER + "0,0,0,0,0,0", "row 2: flits is 0"),
        (HEADER + "-1,0,0,0,0,1", "row 2: created is -1"),
        (HEADER + "0.5,0,0,0,0,1", "row 2: created '0.5' is not a whole number"),
        (HEADER + "#REF!,0,0,0,0,1", "row 2: created '#REF!'"),
        (HEADER + "1.000,0,0,0,0,1", "decimals or thousands"),
        (HEADER + "1,000,0,0,0,1,5", "row 2: it has 7 cells"),
        (HEADER + "0,0,0,0,0", "row 2: flits is empty"),
        (HEADER + '0,0,0,0,0,"1\n0,0,0,0,0,1', "row 2: unexpected end"),
    ],
)
def test_a_bad_list_is_refused_with_its_row(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        replay_text(tmp_path, text)
