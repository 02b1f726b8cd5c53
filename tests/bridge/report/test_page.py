"""The report's text, from summaries that are changed by hand."""

import html
import re

import pytest

from tests.support import box, spots, tank
from tpsbridge.report.isodoses import isodoses
from tpsbridge.report.page import render_report
from tpsbridge.report.scene import Scene, Shown
from tpsengine.evaluation.dvh import dose_volume_histogram
from tpsengine.plans.ions import IonPlan

BOOST = {
    "roi": "<Boost>",
    "dose_gy": 25,
    "dose_per_fraction_gy": 2.5,
    "coverage": 0.5,
    "coverage_95": 0.987,
    "d98_gy": 24.1,
    "d50_gy": 25.2,
    "d2_gy": 26.3,
    "homogeneity": None,
    "conformity_paddick_95": 0.81,
    "conformity_rtog_95": 1.23,
}


@pytest.fixture(scope="module")
def words(case, result):
    """Gives the text of a report whose summary has other keys. None takes a key out."""
    patient, shape = tank((8, 8, 8), 4.0), box((-4, -4, -4), (4, 4, 4))
    dose = patient.volume(patient.voxels * 0 + 20.0)
    dvh = dose_volume_histogram(dose, shape)
    scene = Scene(
        dose, dose, [Shown(n, None, shape, dvh) for n in result.summary["rois"]], shape, [1, 2]
    )

    def words(**keys):
        summary = {k: v for k, v in (result.summary | keys).items() if v is not None}
        plan = IonPlan(spots(100).beams * 2, 1)
        front = {"points/1": scene.structures} if "pareto" in summary else None
        page = render_report(summary, case, scene, plan, (), front).decode()
        return " ".join(html.unescape(re.sub("<.*?>", " ", page.split("<script")[0])).split())

    return words


def test_it_gives_every_level_the_maximum_and_the_position(words, result):
    page = words(
        levels=[*result.summary["levels"], BOOST],
        dose=result.summary["dose"]
        | {"max_gy": 27, "max_at_mm": [1, 2, 3], "max_in": ["<Boost>", "Body"]},
        case=result.summary["case"] | {"patient_position": "FFDL", "study_date": "20240131"},
        normalisation={"to": "Target D50% = 100 %", "factor": 1.0123},
    )
    assert "Target 20 2.00" in page
    assert "<Boost> 25 2.50 24.10 25.20 26.30 50.0 98.7 \u2013 0.81 1.23" in page
    assert "(108.0 % of the highest level)" in page
    assert "in <Boost>, Body, at x = 1.0, y = 2.0, z = 3.0 mm" in page
    assert "Target D50% = 100 %, by a factor of 1.0123" in page
    assert "FFDL: feet first, decubitus left Study date 2024-01-31" in page


def test_a_failed_goal_names_those_in_its_way(words):
    goal = {"goal": "Target HI <= 0.05", "value": 0.074, "limit": 0.05, "unit": "", "met": False}
    page = words(goals=[goal | {"in_the_way": ["Organ Dmax <= 5 Gy"]}])
    assert "Target HI <= 0.05 0.074 0.050 FAILED In its way: Organ Dmax <= 5 Gy." in page


def test_each_beams_dose_names_its_engine_if_that_is_not_the_plans(words, result):
    figures = [{"d95_gy": 8, "d50_gy": 10, "d5_gy": 13}, {"d95_gy": 0, "d50_gy": 0, "d5_gy": 1}]
    beams = [{"number": n, "levels": {"Target": one}} for n, one in enumerate(figures, 1)]
    page = words(
        beam_doses={"engine": "pencil-beam", "beams": beams},
        dose=result.summary["dose"] | {"engine": "monte-carlo"},
    )
    assert "Target 1 8.00 10.00 13.00 0.50 2 0.00 0.00 1.00 \u2013" in page
    assert "These figures are by the pencil beam" in page
    assert "These figures are by" not in words()


def test_a_recalculation_needs_no_prescription(words):
    page = words(levels=None, target=None, beam_doses=None, protocol=None, goals=[])
    assert "95 % of the maximum" in page
    assert "Calculated on" in page


def test_the_dvh_and_the_front_have_a_key(words, result):
    point = {"folder": "points/1", "cost": 1, "irradiation_s": 9, "layers": 3, "switch_ups": 0}
    point |= {"goals_met": True, "goals": [], "warnings": ["It is hot."]}
    point |= {"delivery_s": 61, "moving_gantry_s": 33, "max_gy": 21.4}
    page = words(pareto={"points": [point], "reference": None, "chosen": "points/1"})
    assert (
        "takes 61 s, or 33 s with a moving gantry. The maximum dose is 21.4 Gy. It is hot." in page
    )
    names = " ".join(result.summary["rois"])
    assert f"{names} ROI (doses in" in page
    assert f"in its folder. {names}" in page


def test_isodoses_are_at_each_level_in_colours_of_their_own():
    lines = isodoses({"levels": [{"dose_gy": gy} for gy in (63, 70, 56, 56)]})
    assert [one.gy for one in lines] == pytest.approx([74.9, 66.5, 59.85, 53.2, 35, 21, 7])
    assert len({one.rgb for one in lines}) == len(lines)
