"""Warnings and failed goals stand first, wherever the result goes."""

import csv
import re

import numpy as np
import pytest

from tests.support import dciodvfy_errors, edit_slices, needs_dciodvfy, planned, write_phantom
from tpsbridge import InputError, read_case, recompute
from tpsbridge.cli.display import print_summary
from tpsbridge.dicom.write.free_text import Findings
from tpsbridge.report.cohort import Row, write_cohort

HOT = [{"roi": "Target", "type": "uniform", "dose_gy": 26, "margin_mm": 6}]


@pytest.fixture(scope="module")
def poor(case):
    return planned(case, objectives=HOT, goals=["Target D2% <= 21 Gy", "Target D95% >= 19 Gy"])


def test_a_sound_plan_has_no_warning(result):
    assert result.summary["warnings"] == []
    assert not re.search("WARNING|FAILED", str(result.rt_plan) + str(result.rt_dose))


def test_a_hot_spot_outside_the_targets_is_a_warning_everywhere(poor, tmp_path, capsys):
    warnings = poor.summary["warnings"]
    assert "outside the targets" in warnings[0]
    assert poor.summary["assumptions"][: len(warnings)] == warnings
    print_summary(poor.summary, tmp_path)
    assert capsys.readouterr().out.startswith(f"WARNING: {warnings[0]}")
    page = poor.files["report.html"].decode()
    assert page.count("outside the targets") == 1
    assert page.index("outside the targets") < page.index("Goals:")
    write_cohort(tmp_path, [Row("A", "A", poor.summary, None)])
    (row,) = csv.DictReader((tmp_path / "cohort.csv").read_text("utf-8-sig").splitlines())
    assert row["warnings"] == " ".join(warnings)
    assert "outside the targets" in (tmp_path / "cohort.html").read_text()
    for text in (poor.rt_plan.RTPlanDescription, poor.rt_dose.ImageComments):
        assert "Target D2% <= 21 Gy failed, with 2" in text
        assert warnings[0] in text
        assert "D95%" not in text
    assert poor.rt_dose.DoseComment.startswith("1 FAILED GOAL, 2 WARNINGS; Pencil beam")


@needs_dciodvfy
def test_the_marked_files_are_valid(poor, tmp_path):
    out = poor.write(tmp_path / "out")
    assert dciodvfy_errors(out / "RP.dcm") == dciodvfy_errors(out / "RD.dcm") == []


def test_many_findings_fit_their_attribute_and_each_is_named():
    text = Findings(["Ä failed."], [f"Number {n}: {'é' * 300}" for n in range(9)]).text(1024, "End")
    assert len(text.encode()) <= 1024
    assert all(f"Number {n}" in text for n in range(9))


def test_a_second_target_may_be_hot(case):
    boost = {"roi": "Shallow", "type": "uniform", "dose_gy": 23}
    main = {"roi": "Target", "type": "uniform", "dose_gy": 20}
    body = {"roi": "Body", "type": "max", "dose_gy": 19, "exclude": ["Target", "Shallow"]}
    summary = planned(case, objectives=[main, boost, body | {"weight": 3000}]).summary
    assert summary["dose"]["max_gy"] > 22
    assert "outside the targets" not in " ".join(summary["warnings"])


@pytest.mark.parametrize(
    ("lower_gy", "round_lower_gy", "round_boost_gy", "warned"),
    [(12, 20.4, 20, True), (12, 12, 20.4, False), (19.8, 20.4, 20, False)],
)
def test_a_boost_hides_no_hot_spot_beside_a_much_lower_level(
    case, lower_gy, round_lower_gy, round_boost_gy, warned
):
    levels = [{"roi": "Shallow", "dose_gy": lower_gy}]
    summary = planned(
        case,
        prescription={"roi": "Target", "dose_gy": 20, "fractions": 10, "levels": levels},
        objectives=[
            {"roi": roi, "type": "uniform", "dose_gy": dose_gy, "margin_mm": 6}
            for roi, dose_gy in (("Target", round_boost_gy), ("Shallow", round_lower_gy))
        ]
        + [{"roi": "Body", "type": "max", "dose_gy": 20.5, "weight": 30000}],
    ).summary
    assert 20.3 < summary["dose"]["max_gy"] < 22
    hot_spots = [one for one in summary["warnings"] if "hot spot" in one]
    assert len(hot_spots) == warned
    assert all("over 20 Gy, more than 15 mm from the highest level" in one for one in hot_spots)


def test_the_worst_case_decides_only_for_a_robust_plan(case):
    keys = {
        "goals": ["Organ Dmax <= 14 Gy"],
        "objectives": [HOT[0] | {"dose_gy": 20, "margin_mm": 0}],
    }
    robust = planned(case, **keys, robustness={"setup_mm": 4})
    assert robust.summary["goals"][0]["met"]
    assert not robust.goals_met
    assert "failed in the worst case" in robust.rt_plan.RTPlanDescription
    assert "Goals: 0 of 1 met in the worst case" in robust.files["report.html"].decode()
    plain = planned(case, **keys, robustness={"setup_mm": 8, "optimise": False})
    assert plain.goals_met
    assert "met only with no set-up or range error" in " ".join(plain.summary["warnings"])


def painted(folder, paint):
    def change(dataset):
        hu = paint(dataset.pixel_array * dataset.RescaleSlope + dataset.RescaleIntercept)
        dataset.RescaleIntercept, dataset.RescaleSlope = -4000, 1
        dataset.PixelData = (hu + 4000).astype(np.uint16).tobytes()
        dataset.BitsStored, dataset.HighBit = 16, 15

    edit_slices(folder, change)
    return read_case(folder)


def test_lung_is_a_warning_only_in_the_way_of_a_pencil_beam(folder, tmp_path):
    def lung(hu):
        hu[6:16, 6:26] = np.where(hu[6:16, 6:26] > -500, -750, -1000)
        return hu

    case = painted(folder, lung)
    result = planned(case, beams=[{"gantry": 0}, {"gantry": 180}])
    assert "Spots from gantry 0°/couch 0° pass through lung" in " ".join(result.summary["warnings"])
    path = result.write(tmp_path / "out") / "RP.dcm"
    simulated = recompute(case, path, machine="generic", grid_mm=4, protons=2000)
    assert "lung" not in " ".join(simulated.summary["warnings"])


@pytest.mark.parametrize(
    ("paint", "message"),
    [
        (lambda hu: np.maximum(hu - 1024, -1024), "median of -1024 HU.*applied twice"),
        (lambda hu: np.where(hu > -500, hu + 1024, hu), "median of 1024 HU.*left out"),
    ],
)
def test_a_body_with_no_water_is_refused_unless_the_user_vouches(folder, paint, message):
    case = painted(folder, paint)
    with pytest.raises(InputError, match=message):
        planned(case)
    assert planned(case, overrides=[{"roi": "Body", "material": "water"}]).goals_met


def test_an_intercept_applied_twice_is_refused_with_no_outline_too(tmp_path):
    write_phantom(tmp_path, rois={"Body": None})

    def shift(hu):
        hu[:8] = hu[-8:] = -1000
        return hu - 1024

    with pytest.raises(InputError, match="applied twice"):
        painted(tmp_path, shift)


def test_ct_numbers_unlike_tissue_are_a_warning(folder):
    summary = planned(painted(folder, lambda hu: hu + 250 * (hu > -500))).summary
    assert "unlike a patient's" in summary["warnings"][0]
