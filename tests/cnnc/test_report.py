import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

import cnnc
from tests.support.models import Net

HOSTILE = '<script>alert("$x$")</script></option></svg>*/'
BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


@pytest.fixture
def bundles(tmp_path):
    net = Net(x=(1, 4, 20, 20))
    y = net.conv(net.conv("x", 4, 4, (1, 1), name=HOSTILE), 4, 32, name="big")
    net.add("Tanh", net.add("MaxPool", y, kernel_shape=[2, 2], strides=[2, 2]), name=HOSTILE)
    return [
        cnnc.compile(net.model(), "mesh3x3", tmp_path / name, strategy=name).path
        for name in ("best", "paper")
    ]


@pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium")
def test_the_report_works_offline_picks_a_layer_and_shows_names_as_text(cli, bundles):
    assert cli("report", *bundles).status == 0
    report, problems, requests = (bundles[0] / "report.html").as_uri(), [], []

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report)
        shown = page.locator("section.layer:visible")

        assert shown.locator("h3").inner_text().startswith("big: conv 3x3")
        page.select_option("#layer", label=HOSTILE)
        assert shown.locator("h3").inner_text().startswith(HOSTILE)
        assert "prefetch" in shown.locator("pre").inner_text()
        assert shown.locator(".mesh .link").count() > 0
        page.get_by_role("link", name="big").click()
        assert shown.locator("h3").inner_text().startswith("big")
        assert "paper over best" in page.locator("#comparison").inner_text()
        assert page.locator("script").count() == 1

    assert (problems, requests) == ([], [report])
