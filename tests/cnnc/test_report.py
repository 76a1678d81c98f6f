import re

import pytest

import cnnc
from tests.support.browser import needs_browser, opened
from tests.support.models import ROOT, Net

HOSTILE = '<script>alert("$x$")</script></option></svg>*/'


@pytest.fixture
def bundles(tmp_path):
    net = Net(x=(1, 4, 20, 20))
    y = net.conv(net.conv("x", 4, 4, (1, 1), name=HOSTILE), 4, 32, name="big")
    y = net.add("MaxPool", y, kernel_shape=[2, 2], strides=[2, 2], name="pool")
    net.conv(net.add("Hardmax", y, name=HOSTILE + "host"), 32, 2, (1, 1))
    pins = {"layers": [{"name": HOSTILE, "fuse": []}, {"name": "big", "fuse": ["pool"]}]}
    return [
        cnnc.compile(net.model(), "mesh3x3", tmp_path / "best", mapping=pins).path,
        cnnc.compile(net.model(), "mesh3x3", tmp_path / "paper", strategy="paper").path,
    ]


@needs_browser
def test_the_report_works_offline_picks_a_layer_and_shows_names_as_text(cli, bundles):
    assert cli("report", *bundles).status == 0

    with opened(bundles[0] / "report.html") as page:
        shown = page.locator("section.layer:visible")

        assert shown.locator("h3").inner_text().startswith("big: conv 3x3")
        page.select_option("#layer", label=HOSTILE)
        assert shown.locator("h3").inner_text().startswith(HOSTILE)
        assert "prefetch" in shown.locator("pre").inner_text()
        assert shown.locator(".mesh .link").count() > 0
        page.get_by_role("link", name="big").click()
        assert shown.locator("h3").inner_text().startswith("big")
        assert "paper over best" in page.locator("#comparison").inner_text()
        assert "big\ns1: pool" in shown.inner_text()
        first_bar = page.locator("svg a").first
        assert first_bar.locator("title").text_content() == f"1: {HOSTILE}"
        first_bar.click()
        assert shown.locator("h3").inner_text().startswith(HOSTILE)
        assert "1 trip to the host and back" in page.locator("#incomplete").inner_text()
        assert page.locator("#why li").count() == 3
        cells = page.locator("#causes td:nth-child(3)").all_inner_texts()
        floor, *causes, total = (int(cell.replace(",", "")) for cell in cells)
        measured = cnnc.simulate(bundles[0]).total
        assert (floor, total) == (measured.floor_cycles, measured.cycles)
        assert floor + sum(causes) == total
        assert page.locator("script").count() == 1


def test_the_report_shows_ports_batch_parts_layouts_and_what_stays_in_sram(cli, tmp_path):
    net = Net(x=(3, 8, 7, 7))
    net.conv(net.conv("x", 8, 16, pads=[1] * 4, name="first"), 16, 8, name="second")
    pins = [
        {"name": "first", "batch_part": 2, "fuse": [], "layout": "wrapped"},
        {"name": "second", "batch_part": 2, "prefetch": True},
    ]
    machine = {"noc.peer_access": True, "dram.ports": 2}
    cnnc.compile(net.model(), "mesh3x3", "b", overrides=machine, mapping={"layers": pins})

    assert cli("report", "b").status == 0

    page = (tmp_path / "b/report.html").read_text()
    assert re.findall(r'class="name">(DRAM.*?)<', page) == ["DRAM 0", "DRAM 1"] * 2
    assert len(set(re.findall(r'translate\((\d+ \d+)\)" class=', page))) == 9
    assert page.count("runs 2 times, on up to 2 of the batch") == 2
    assert page.count("the step before loads its first weights") == 1
    assert "wrapped: the lanes run on" in page
    assert "Steps whose output stays in SRAM: 1." in page


@pytest.mark.parametrize("name", ["fused_with_peers", "host_steps", "no_weights", "paper_forms"])
def test_a_bundle_of_format_1_is_reported_against_its_floor(cli, tmp_path, name):
    assert cli("report", ROOT / "tests/data/format1" / name, "-o", "old.html").status == 0

    assert re.search(r"the floor of [\d.]+ [nu]s", (tmp_path / "old.html").read_text())
