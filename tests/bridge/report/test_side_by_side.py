"""comparison.html in a real browser, and comparison.csv, on doses whose difference is known."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from tests.bridge.report.browser import needs_browser, watched_page
from tests.support import box, centred_grid
from tpsbridge.protocol.goals import parse_goal
from tpsbridge.report.roi_lines import roles_of
from tpsbridge.report.side_by_side import Drawing, Side, comparison_files, side_figures
from tpsbridge.report.summary import goal_outcome
from tpsbridge.result.pairs import goal_lines
from tpsengine.evaluation.dvh import dose_volume_histogram
from tpsengine.geometry.grid import Volume
from tpsengine.notes import Caution

HOSTILE = '=1+1</script><img src=x onerror="window.hit=1">'
DRAWINGS = [
    Drawing("PTV", (0, 255, 0), box((-10, -10, -10), (10, 10, 10))),
    Drawing("Cord", (0, 255, 0), box((24, -36, -6), (36, -24, 6))),  # left and anterior
    Drawing(HOSTILE, None, box((-36, 24, -6), (-24, 36, 6))),
]
GOALS = "PTV D95% >= 19 Gy", "Cord Dmean <= 12 Gy"
_COLOURED = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return [[0, 2], [2, 0]].map(([high, low]) => {
        let [count, x, y] = [0, 0, 0];
        for (let n = 0; n < data.length / 4; n++) {
            if (data[4 * n + high] < data[4 * n + low] + 90) continue;
            [count, x, y] = [count + 1, x + (n % canvas.width), y + n / canvas.width];
        }
        return count ? [x / count / canvas.width, y / count / canvas.height] : null;
    });
}"""


def side(name, step_mm=4.0, cord_gy=0, other_gy=0, half_mm=(60, 60, 24)):
    """10 Gy, and 20 round the target. The organs and their surroundings get more as is given."""
    grid = centred_grid(half_mm, step_mm)
    _, y, x = np.meshgrid(*(grid.axis_mm(a) for a in (2, 1, 0)), indexing="ij")
    values = np.full(grid.shape, 10, np.float32)
    for (x0, y0), gy in {(0, 0): 10, (30, -30): cord_gy, (-30, 30): other_gy}.items():
        values += gy * np.clip((18 - np.maximum(abs(x - x0), abs(y - y0))) / 4, 0, 1)
    dose = Volume(grid, values)
    dvhs = {one.name: dose_volume_histogram(dose, one.shape) for one in DRAWINGS}
    goals = [goal_outcome(parse_goal(text), dvhs.get, dose) for text in GOALS]
    return Side(name, dose, dvhs, goals, [{"model": "m", "percent": 5.0 + cord_gy}], "Gy")


@pytest.fixture(scope="module")
def sides():
    return [side("Old"), side(HOSTILE, 3.0, 6, -4), side("Short", half_mm=(60, 40, 24), cord_gy=-3)]


@pytest.fixture(scope="module")
def files(sides):
    ct = Volume(grid := centred_grid((60, 60, 24), 3.0), np.zeros(grid.shape, np.float32))
    return comparison_files(sides, ct, DRAWINGS, HOSTILE, ["Routine.", Caution(HOSTILE)])


@pytest.fixture(scope="module")
def browser():
    with watched_page() as page:
        yield page


@pytest.fixture
def show(browser, tmp_path):
    def opened(files):
        (path := tmp_path / "page.html").write_bytes(files["comparison.html"])
        browser.goto(path.as_uri())
        browser.wait_for_selector("#viewer[data-ready]")
        return browser

    return opened


def test_the_table_has_values_differences_and_outcomes_and_no_formula(files):
    rows = list(csv.DictReader(files["comparison.csv"].decode("utf-8-sig").splitlines()))
    assert (rows[0]["kind"], rows[0]["name"]) == ("warning", f"'{HOSTILE}")
    (cord,) = (row for row in rows if row["name"] == GOALS[1])
    assert [float(cord[key]) for key in ("value: Old", f"difference: {HOSTILE}")] == [10, 6]
    assert (cord["outcome: Old"], cord[f"outcome: {HOSTILE}"]) == ("met", "failed")
    (mean,) = (row for row in rows if (row["name"], row["figure"]) == (f"'{HOSTILE}", "mean_gy"))
    assert float(mean[f"difference: {HOSTILE}"]) == -4
    assert {row["format_version"] for row in rows} == {"1"}


@pytest.mark.parametrize(
    ("goal", "values", "verdict"),
    [
        ("A<B D95% >= 19 Gy", (20, 21), "better"),
        ("A>B Dmax ≤ 30 Gy (priority 1)", (20, 21), "worse"),
        ("A Dmax =< 30 Gy", (20, 20.05), "same"),
        ("A Dmax <= 20 Gy", (19.99, 20.01), "worse"),
    ],
)
def test_a_goal_says_which_way_is_better(goal, values, verdict):
    met = parse_goal(goal).is_met_by
    plans = [{"goals": [{"goal": goal, "value": v, "unit": "Gy", "met": met(v)}]} for v in values]
    assert goal_lines(plans)[0].verdict(1) == verdict


def test_an_roi_that_may_be_a_target_is_not_taken_for_an_organ():
    means = {"Rectum": 50, "Prostate": 60, "Lungs-GTV": 9, "PTV ring": 40, "CTV": 60, "Skin": 2}
    rois = {name: {"mean_gy": gy, "max_gy": 62} for name, gy in means.items()}
    roles = ["target", "organ", "other", "organ", "other", "organ"]
    assert list(roles_of([{"rois": rois}]).values()) == roles
    goals = [{"goal": "prostate D98% >= 95 %"}]
    assert roles_of([{"rois": rois, "goals": goals}])["Prostate"] == "target"


@needs_browser
def test_more_dose_is_red_and_less_is_blue_each_in_its_place(show, files):
    page = show(files)
    for name in ("PTV", "Cord", HOSTILE):
        page.get_by_label(name, exact=True).first.uncheck()
    axial = page.locator("canvas").first
    more, less = axial.evaluate(_COLOURED)
    assert more[0] > 0.55 > 0.45 > more[1]  # the patient's left is on the right, anterior is up
    assert less[0] < 0.45 < 0.55 < less[1]
    size = axial.bounding_box()
    for (x, y), gy in ((more, "+6.0"), (less, "−4.0")):
        axial.click(position={"x": x * size["width"], "y": y * size["height"]})
        assert page.inner_text("[name=readout]") == gy
    for label, gy in (("Old", 10), (HOSTILE, 6), ("Short − Old", 0)):
        page.select_option("[name=quantity]", label=label)
        assert float(page.inner_text("[name=readout]")) == pytest.approx(gy, abs=0.1)
    page.click("[name=hottest]")
    assert page.inner_text("[name=readout]") == "−3.0"
    axial.click(position={"x": size["width"] / 2, "y": 0.86 * size["height"]})
    assert page.inner_text("[name=readout]") == "?"  # beyond the short grid
    assert page.get_by_text("beyond one plan's dose grid").last.is_visible()


@needs_browser
def test_the_page_marks_what_is_better_and_keeps_names_as_text(show, files):
    page = show(files)
    assert page.locator("h2").first.inner_text() == "Warnings"
    assert page.inner_text(".warnings") == page.inner_text(".subject strong") == HOSTILE
    assert page.evaluate("[window.hit, document.images.length]") == [None, 0]
    cord = [one.split() for one in page.locator("#goals tr").last.locator("td").all_inner_texts()]
    assert [" ".join(one) for one in cord[1:]] == [
        *("10.00 Gy met", "16.00 Gy FAILED", "+6.00 Gy worse", "7.00 Gy met", "−3.00 Gy better")
    ]
    assert page.locator("#ntcp .worse").count() == page.locator("#ntcp .better").count() == 1
    curves = page.locator("#dvhs [data-roi] polyline")
    for attribute in ("stroke", "stroke-dasharray"):
        assert len({one.get_attribute(attribute) for one in curves.all()}) == 3
    page.get_by_label("Cord", exact=True).last.uncheck()
    assert page.locator("[data-roi]:visible").count() == 6
    assert 2 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 4


@needs_browser
def test_a_sum_is_not_ranked_and_the_page_does_without_a_ct(show, sides):
    parts = [replace(sides[0], goals=[], ntcp=[]), replace(sides[1], name="Sum")]
    page = show(comparison_files(parts, None, DRAWINGS[:1], "", []))
    assert page.locator("td.better, td.worse").count() == 0
    assert not page.locator("[name=window]").is_visible()
    assert all(page.locator("canvas").first.evaluate(_COLOURED))
    assert "ntcp" not in side_figures(parts[0])
    assert not side_figures(parts[1])["goals_met"]
