"""Plans that are compared with a previous dose, mimic it, or come on top of it."""

import json

import numpy as np
import pytest

from tests.bridge.planning.previous.records import altered, holding, scaled
from tests.support import KEYS, notes, planned, spot_lists
from tpsbridge import Client, InputError, Protocol, Result, batch, evaluate, plan, recompute
from tpsbridge.cli.main import main
from tpsbridge.server.main import Settings, serving

ROUGH = {"method": {"iterations": 10}, "pursue_goals": False}
SUM = {"roi": "Target", "dose_gy": 30, "fractions": 5}
GOALS = ["Target D95% >= 29 Gy", "Target D2% <= 31.5 Gy"]


@pytest.fixture(scope="module")
def treated(case, result):
    return holding(case, RP=result.rt_plan, RD=result.rt_dose)


@pytest.fixture(scope="module")
def sloping(result):
    """A dose that rises from 14 to 22 Gy across the target, so that no even boost would do."""
    dose, x_mm = result.rt_dose, result.dose.grid.axis_mm(0)
    values_gy = np.broadcast_to(np.clip(18 + (x_mm - 10) * 8 / 28, 3, 23), dose.pixel_array.shape)
    return altered(
        dose, DoseGridScaling="0.001", PixelData=(1000 * values_gy).astype("<u2").tobytes()
    )


def test_a_boost_meets_its_goals_on_the_sum_as_evaluate_gives_it(case, sloping):
    keys = {"prescription": SUM, "goals": [*GOALS, "Organ Dmean <= 14.5 Gy"], "previous": "add"}
    boost = planned(
        holding(case, RD=sloping), **keys, robustness={"range_percent": 1, "optimise": False}
    )
    summary, found = (
        boost.summary,
        evaluate(case, [sloping, boost], protocol=Protocol(**KEYS | keys)),
    )
    assert found["goals_met"]
    assert found["goals"] == summary["goals"] == summary["previous"]["sum"]["goals"]
    assert summary["robustness"]["goals"][0]["value"] == pytest.approx(29, abs=0.7)
    # The files, and the figures beside them, are of the boost alone.
    assert summary["rois"]["Target"]["mean_gy"] == pytest.approx(12, abs=0.4)
    assert boost.rt_plan.DoseReferenceSequence[0].TargetPrescriptionDose == pytest.approx(
        12, abs=0.6
    )
    assert not [one for one in summary["warnings"] if "prescription" in one]
    again = plan(holding(case, RD=sloping), Protocol(**summary["protocol"] | {"robustness": None}))
    assert spot_lists(again.rt_plan) == spot_lists(boost.rt_plan)


@pytest.mark.parametrize(
    "keys",
    [
        {"method": {"name": "full-itp", "spots": 150, "sweeps": 20, "polish": False}},
        {"particle": "photon", "beams": [0, 120, 240], "method": {"iterations": 40}},
    ],
    ids=["annealing alone", "photons"],
)
def test_other_methods_fill_the_sum_too(case, sloping, keys):
    boost = planned(
        holding(case, RD=sloping), prescription=SUM, previous="add", pursue_goals=False, **keys
    )
    target = boost.summary["previous"]["sum"]["rois"]["Target"]
    assert target["d50_gy"] == pytest.approx(30, abs=0.6)
    assert target["d5_gy"] - target["d95_gy"] < 3.6  # the given dose alone has 7.2


def test_a_second_course_has_its_own_even_dose_and_goals_on_the_sum(case, sloping):
    keys = {
        "prescription": SUM | {"dose_gy": 10},
        "goals": ["Target D95% >= 23 Gy"],
        "previous": "add",
    }
    summary = planned(holding(case, RD=sloping), **keys | {"method": {"iterations": 30}}).summary
    assert summary["goals_met"]
    assert [summary["rois"]["Target"][key] for key in ("d95_gy", "d5_gy")] == pytest.approx(
        [10, 10], abs=0.6
    )
    assert summary["protocol"]["previous"]["prescribed"] == "course"
    assert "dose of the new course alone" in " ".join(summary["warnings"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"previous": "add"}, "nothing is left of its prescription of 20 Gy"),
        (
            {"previous": {"dose": "add", "prescribed": "course"}, "goals": "Target D2% <= 107 %"},
            "Write its dose in Gy",
        ),
        ({"previous": "mimic", "prescription": SUM}, "It cannot be mimicked"),
    ],
)
def test_a_prescription_that_does_not_fit_the_previous_dose(treated, keys, message):
    with pytest.raises(InputError, match=message):
        planned(treated, **keys)


def test_mimicking_keeps_the_sparing_that_no_goal_asks_for(case):
    beams = {"beams": [0, 270]}
    spared = planned(case, **beams, goals=["Organ Dmean <= 3 Gy", "Shallow Dmax <= 0.5 Gy"])
    held = holding(case, RD=spared.rt_dose)
    plain = planned(held, **beams, previous="compare", pursue_goals=False)
    mimic = planned(held, **beams, previous="mimic", method={"iterations": 120})
    assert mimic.summary["previous"]["as_good"]
    then, unled, now = (one.dvh("Organ") for one in (spared, plain, mimic))
    doses_gy = np.linspace(1, 20, 39)
    limits = np.interp(doses_gy - 0.2, then.dose_gy, then.volume_percent) + 0.5
    assert (np.interp(doses_gy, now.dose_gy, now.volume_percent) <= limits).all()
    assert (np.interp(doses_gy, unled.dose_gy, unled.volume_percent) > limits + 10).any()
    d95 = [one.summary["rois"]["Target"]["d95_gy"] for one in (spared, mimic)]
    assert d95[1] > d95[0] - 0.2


def test_a_dose_beyond_the_beams_is_a_warning_and_the_target_is_kept(treated):
    summary = planned(treated, beams=[270], previous="mimic", method={"iterations": 100}).summary
    assert summary["previous"]["as_good"] is False
    assert summary["previous"]["worse_gy"]["Organ"] > 5
    assert 'worse than that of the previous dose in "' in " ".join(summary["warnings"])
    assert summary["rois"]["Target"]["d95_gy"] > 18


def test_the_previous_eqd2_is_in_its_own_fractions(treated, result):
    keys = {"prescription": SUM | {"dose_gy": 20}, "goals": ["Target EQD2(2) D50% >= 25 Gy"]}
    summary = planned(treated, previous="compare", **keys, **ROUGH).summary
    for side, fractions in ((summary["previous"], 10), (summary, 5)):
        dose_gy = side["rois"]["Target"]["d50_gy"]
        assert side["goals"][0]["value"] == pytest.approx(
            dose_gy * (dose_gy / fractions + 2) / 4, abs=0.02
        )
    assert summary["previous"]["rois"] == result.summary["rois"]


def test_the_old_spots_are_a_better_start(treated, result):
    keys = ROUGH | {"beams": None, "goals": result.summary["protocol"]["goals"]}
    cold, warm = (
        planned(treated, **keys, previous={"beams": True, "spots": spots}).summary["optimisation"][
            "cost"
        ]
        for spots in (False, True)
    )
    assert warm <= 1.02 * result.summary["optimisation"]["cost"] < 0.9 * cold
    with pytest.raises(InputError, match="No spot of the previous plan lies in a beam"):
        planned(treated, beams=[180], previous={"spots": True})


def test_a_recalculated_boost_is_judged_on_the_sum_too(case, result):
    protocol = Protocol(**KEYS | {"prescription": SUM, "goals": GOALS[0], "previous": "add"})
    first = scaled(result.rt_dose, 0.5)
    first.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID = "1.2.3"
    with pytest.raises(InputError, match="added to its own dose"):
        recompute(holding(case, RD=result.rt_dose), result, machine="generic", protocol=protocol)
    held = holding(case, first=first, RP=result.rt_plan, RD=result.rt_dose)
    found = recompute(held, result, machine="generic", grid_mm=4, protocol=protocol)
    d95_gy = result.summary["rois"]["Target"]["d95_gy"]
    assert found.summary["goals"][0]["value"] == pytest.approx(1.5 * d95_gy, rel=1e-3)
    tight = protocol.replace(goals=["Target Dmean <= 9 Gy"])
    found = recompute(held, result, machine="generic", grid_mm=4, protocol=tight)
    assert 'alone breaks "Target Dmean <= 9 Gy" (9.9' in " ".join(found.summary["warnings"])
    assert "give both" in " ".join(evaluate(case, result, protocol=protocol)["warnings"])


def test_every_way_in(folder, result, tmp_path):
    result.write(folder / "export")
    keys = KEYS | ROUGH | {"beams": None, "previous": {"beams": True, "dose": "compare"}}
    keys |= {"prescription": {"roi": "Target", "dose_gy": 20}, "goals": ["Organ Dmean <= 9 Gy"]}
    (file := tmp_path / "protocol.yaml").write_text(json.dumps(keys))
    for _ in range(2):
        assert not main(
            ["plan", str(folder), f"--protocol={file}", f"--out={tmp_path}/a", "--overwrite"]
        )
    local = Result.read(tmp_path / "a")
    assert "those of the previous plan" in notes(local)
    assert b"Organ" in local.files["previous/comparison.html"]
    with serving("127.0.0.1:0", Settings()) as address, Client(address) as client:
        remote = client.plan(folder, Protocol.read(file))
    (manifest := tmp_path / "rows.csv").write_text("case,previous.plan\ncase,RP.dcm\n")
    (row,) = batch(manifest, Protocol.read(file), tmp_path / "batch")
    assert remote.files.keys() == local.files.keys()
    for summary in (remote.summary, row.summary):
        assert (summary["previous"], summary["rois"]) == (
            local.summary["previous"],
            local.summary["rois"],
        )
