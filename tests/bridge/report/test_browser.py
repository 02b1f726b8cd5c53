"""report.html in a real browser."""

import numpy as np
import pytest

from tests.bridge.report.browser import needs_browser, watched_page
from tests.support import planned

pytestmark = needs_browser
SMALL_FRACTIONS = {"roi": "Target", "dose_gy": 20, "fractions": 25}  # which bring a warning
_PIXELS = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = { count: 0, x: 0, y: 0 };
    for (let n = 0; n < data.length / 4; n++) {
        if (data[4 * n] > data[4 * n + 2] + 35 && data[4 * n] > data[4 * n + 1] + 35) {
            found.count++;
            found.x += n % canvas.width;
            found.y += Math.floor(n / canvas.width);
        }
    }
    const { count, x, y } = found;
    return [count, x / count - canvas.width / 2, y / count - canvas.height / 2];
}"""
_ARROWHEADS = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const found = [];
    for (let n = 0; n < data.length / 4; n++) {
        if (data[4 * n] === 255 && data[4 * n + 1] === 243 && data[4 * n + 2] === 196) {
            found.push([(n % canvas.width) / canvas.width, n / canvas.width / canvas.height]);
        }
    }
    return found;
}"""
_GREY = """(canvas) => canvas.getContext("2d")
    .getImageData(0.3 * canvas.width, 0.8 * canvas.height, 1, 1).data[0]"""


@pytest.fixture(scope="module")
def opened(result, tmp_path_factory):
    path = result.write(tmp_path_factory.mktemp("report") / "out") / "report.html"
    with watched_page() as page:
        page.goto(path.as_uri())
        page.wait_for_selector("#viewer[data-ready]")
        yield page


@pytest.fixture
def page(opened):
    opened.set_viewport_size({"width": 1280, "height": 720})
    opened.reload()
    opened.wait_for_selector("#viewer[data-ready]")
    return opened


def test_the_sections_come_in_order(page):
    titles = [title.split(":")[0] for title in page.locator("h2").all_inner_texts()]
    assert titles == [
        "Goals",
        "Prescription",
        "Planned on",
        "Dose, contours and beams",
        "Dose-volume histograms",
        "Beams and spots",
        "Optimisation",
        "Delivery time",
        "Assumptions",
    ]


def test_the_high_dose_is_drawn_where_the_target_is(page, result):
    """The body is 138 by 170 mm with its border, and the target's centre is at x = y = 10 mm."""
    target = result.summary["rois"]["Target"]
    assert target["d98_gy"] < float(page.inner_text("[name=readout]")) < target["max_gy"] + 0.1
    axial, *others = page.locator("canvas").all()
    size = axial.bounding_box()
    per_mm = min(size["width"] / 138, size["height"] / 170)
    assert axial.evaluate(_PIXELS)[1:] == pytest.approx([10 * per_mm] * 2, abs=2.5 * per_mm)
    for canvas in others:
        assert canvas.evaluate(_PIXELS)[1] > 0
    page.select_option("[name=zoom]", "2")
    for canvas in others:
        canvas.click(position={"x": canvas.bounding_box()["width"] / 2, "y": 5})
        assert float(page.locator("output").first.inner_text().split()[2]) > 20  # the head is up
    page.click("[name=hottest]")
    hottest_gy = result.summary["dose"]["max_gy"]
    assert float(page.inner_text("[name=readout]")) == pytest.approx(hottest_gy, abs=0.1)


def test_the_images_fill_the_window_and_stay_sharp(page):
    page.set_viewport_size({"width": 1700, "height": 1000})
    sharp = "[...document.querySelectorAll('canvas')].every((c) => c.width === c.clientWidth)"
    page.evaluate("new Promise(requestAnimationFrame)")
    assert page.evaluate(sharp)
    boxes = [one.bounding_box() for one in page.locator("canvas").all()]
    assert sum(box["width"] * box["height"] for box in boxes) > 0.65 * 1700 * 1000
    assert page.locator("#viewer").bounding_box()["height"] <= 1000


def test_the_window_and_level_set_the_grey_of_water(page):
    axial = page.locator("canvas").first
    assert axial.evaluate(_GREY) == pytest.approx(255 * (0.5 - 40 / 500), abs=1)
    page.select_option("[name=window]", label="Lung")
    assert axial.evaluate(_GREY) == pytest.approx(255 * (0.5 + 500 / 1400), abs=1)
    page.fill("[name=level]", "350")
    assert axial.evaluate(_GREY) == pytest.approx(255 * (0.5 - 350 / 1400), abs=1)


def test_the_beams_are_drawn_on_the_side_of_their_sources(page):
    """One comes from the front, and one from the left and, by its couch angle, the feet."""
    axial, coronal, _ = page.locator("canvas").all()
    x, y = np.transpose(axial.evaluate(_ARROWHEADS))
    assert y.min() < 0.15 < y.max() < 0.7
    assert 0.4 < x.min() < 0.85 < x.max()
    x, y = np.transpose(coronal.evaluate(_ARROWHEADS))
    assert y[x > 0.8].min() > 0.55
    page.get_by_label("Beams").uncheck()
    assert axial.evaluate(_ARROWHEADS) == []


def test_the_slider_and_the_boxes_work(page):
    page.get_by_label("Axial slice").fill("3")
    assert page.locator("figcaption").first.inner_text() == "Axial, z = -34.0 mm"
    assert page.locator("canvas").first.evaluate(_PIXELS)[0] == 0
    page.get_by_label("Target", exact=True).first.uncheck()
    assert not page.get_by_label("Target", exact=True).last.is_checked()
    assert page.locator("[data-roi]:visible").count() == 3


def test_it_prints_on_a_few_pages(page):
    width = "document.querySelector('canvas').width"
    on_screen = page.evaluate(width)
    page.evaluate(f"addEventListener('beforeprint', () => (window.onPaper = {width}))")
    assert 2 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 5
    assert page.evaluate("onPaper") > 200 * 180 / 25.4  # 200 dots to the inch, over 180 mm
    assert page.evaluate(width) == on_screen


def test_the_images_show_the_physical_dose_and_the_let_too(opened, case, tmp_path):
    result, page = (
        planned(case, biology="mcnamara", prescription=SMALL_FRACTIONS),
        opened.context.browser.new_page(),
    )
    page.goto((result.write(tmp_path / "out") / "report.html").as_uri())
    page.wait_for_selector("#viewer[data-ready]")
    assert page.locator("h2").first.inner_text() == "Warnings"
    target, images = result.summary["rois"]["Target"], set()
    for number, (key, unit) in enumerate(
        [("mean_gy", "Gy (RBE)"), ("physical_mean_gy", "Gy"), ("let_mean_kev_um", "keV/µm")]
    ):
        page.select_option("[name=quantity]", str(number))
        value, shown = page.inner_text("strong:has([name=readout])").split(maxsplit=1)
        tolerance = 0.2 if number == 2 else 0.04
        assert (float(value), shown) == (pytest.approx(target[key], rel=tolerance), unit)
        images.add(page.locator("canvas").first.evaluate("(canvas) => canvas.toDataURL()"))
    assert len(images) == 3
    page.close()
