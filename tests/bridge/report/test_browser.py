"""report.html in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

_BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
pytestmark = pytest.mark.skipif(not _BROWSER, reason="needs Chromium")
_PIXELS = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = { count: 0, x: 0, y: 0 };
    for (let n = 0; n < data.length / 4; n++) {
        if (data[4 * n] > data[4 * n + 2] + 40 && data[4 * n] > data[4 * n + 1] + 60) {
            found.count++;
            found.x += n % canvas.width;
            found.y += Math.floor(n / canvas.width);
        }
    }
    const { count, x, y } = found;
    return [count, x / count / canvas.width, y / count / canvas.height];
}"""


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = result.write(tmp_path_factory.mktemp("report") / "out") / "report.html"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=_BROWSER)
        page, faults = browser.new_page(), []
        page.on("pageerror", faults.append)
        page.on("console", lambda one: one.type != "error" or faults.append(one.text))
        page.on("request", lambda one: one.url == path.as_uri() or faults.append(one.url))
        page.goto(path.as_uri())
        page.wait_for_selector("#viewer[data-ready]")
        yield page
        browser.close()
    assert faults == []


def test_the_sections_come_in_order(page):
    titles = [title.split(":")[0] for title in page.locator("h2").all_inner_texts()]
    assert titles == [
        "Goals",
        "Dose-volume histograms",
        "Dose and contours",
        "Beams and spots",
        "Optimisation",
        "Delivery time",
        "Assumptions",
    ]


def test_the_high_dose_is_drawn_where_the_target_is(page):
    """The image is 160 mm across, and the target's centre is at x = 10, y = 10 and z = 4 mm."""
    page.click("[name=start]")
    assert float(page.inner_text("[name=readout]")) == pytest.approx(20, abs=0.7)
    for canvas, (right, down) in zip(
        page.locator("canvas").all(), [(10, 10), (10, -4), (10, -4)], strict=True
    ):
        _, x, y = canvas.evaluate(_PIXELS)
        assert (160 * (x - 0.5), 160 * (y - 0.5)) == pytest.approx((right, down), abs=2.5)


def test_the_slider_and_the_boxes_work(page):
    page.get_by_label("Axial slice").fill("3")
    assert page.locator("figcaption").first.inner_text() == "Axial, z = -34.0 mm"
    assert page.locator("canvas").first.evaluate(_PIXELS)[0] == 0
    page.get_by_label("Target", exact=True).uncheck()
    assert page.locator("[data-roi]:visible").count() == 3


def test_it_prints_on_a_few_pages(page):
    assert 2 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 4
