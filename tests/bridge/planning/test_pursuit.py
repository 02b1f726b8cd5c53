"""Goals are pursued until the exported dose meets them, by every method."""

import pytest

from tests.support import planned, write_phantom
from tpsbridge import read_case
from tpsbridge.cli.display import print_summary

COVERED = "Target D95% >= 19 Gy"
IMPT = {"beams": [0, 90], "method": {"iterations": 150}}
IMRT = {"particle": "photon", "beams": [0, 72, 144, 216, 288], "method": {"iterations": 150}}
ARC = {
    "beams": [],
    "arcs": [{"start": 300, "stop": 120, "step": 20, "direction": "cw"}],
    "method": {"name": "arc", "iterations": 2},
}
FULL_ITP = {
    "beams": [0, 90],
    "method": {"name": "full-itp", "sweeps": 20, "spots": 300, "iterations": 150},
}
BEAMLET_FREE = {
    "beams": [0],
    "spots": {"spacing_mm": 6, "layer_spacing_mm": 6},
    "method": {"name": "beamlet-free", "protons": 2_000_000},
    "dose": {"protons": 1_500_000},
}


@pytest.fixture(scope="module")
def close(tmp_path_factory):
    """The organ lies 4 mm from the target."""
    rois = {"Shallow": None, "Organ": ("ORGAN", (-20, -4, -8), (-8, 24, 16))}
    return read_case(write_phantom(tmp_path_factory.mktemp("close"), rois=rois))


@pytest.mark.parametrize(
    ("keys", "tight"),
    [
        (IMPT, "Organ Dmax <= 7 Gy"),
        (IMRT, "Organ Dmean <= 5 Gy"),
        (ARC, "Organ Dmax <= 11.5 Gy"),
        (FULL_ITP, "Organ Dmax <= 7 Gy"),
        (BEAMLET_FREE, "Organ Dmean <= 4.6 Gy"),
    ],
    ids=["impt", "imrt", "arc", "full-itp", "beamlet-free"],
)
def test_each_method_meets_a_tight_organ_goal(close, keys, tight):
    summary = planned(close, goals=[COVERED, tight], **keys).summary
    assert [one for one in summary["goals"] if not one["met"]] == []
    assert summary["rois"]["Target"]["d50_gy"] == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("winner", [0, 1])
def test_priority_decides_a_conflict_and_the_loser_names_the_winner(close, winner, capsys):
    texts = "Target D99% >= 19 Gy", "Organ Dmax <= 1 Gy"
    goals = [f"{text} (priority {1 if n == winner else 2})" for n, text in enumerate(texts)]
    result = planned(close, goals=goals, **IMPT)
    won, lost = (result.summary["goals"][n] for n in (winner, 1 - winner))
    assert (won["met"], lost["met"], lost["in_the_way"]) == (True, False, [goals[winner]])
    assert result.summary["dose"]["max_gy"] < 23
    print_summary(result.summary, "out")
    assert f"In its way: {goals[winner]}." in capsys.readouterr().out


def test_a_target_is_not_dug_out_for_an_organs_mean(close):
    summary = planned(close, goals=["Organ Dmean <= 0.05 Gy"], **IMPT).summary
    assert summary["rois"]["Target"]["d99_gy"] >= 16
    assert summary["goals"][0]["in_the_way"] == ["Target D99% >= 16 Gy (built in)"]


def test_an_organ_is_spared_beyond_its_goal_and_further_on_request(case):
    extra = [{"roi": "Organ", "type": "mean", "dose_gy": 0, "weight": 300}]
    loose = ["Organ Dmean <= 19 Gy"]
    rois = [
        planned(case, **IMRT, **keys).summary["rois"]
        for keys in ({}, {"goals": loose}, {"goals": loose, "extra_objectives": extra})
    ]
    plain, spared, further = (one["Organ"]["mean_gy"] for one in rois)
    assert further < 0.9 * spared < 0.8 * plain
    assert min(one["Target"]["d98_gy"] for one in rois[:2]) >= 19


def test_own_objectives_pursue_goals_only_on_request(close):
    keys = IMPT | {
        "method": {"iterations": 300},
        "objectives": [{"roi": "Target", "type": "uniform", "dose_gy": 20}],
        "goals": [COVERED, "Organ gEUD(a=8) <= 6 Gy", "Target CI Paddick 95% >= 0.85"],
    }
    judged, pursued = (planned(close, **keys, pursue_goals=asked) for asked in (None, True))
    assert [one["met"] for one in judged.summary["goals"][1:]] == [False, False]
    assert pursued.goals_met


def test_a_nominal_goal_stays_out_of_the_worst_case(close):
    goals = ["Target D95% >= 19 Gy", "Organ Dmean <= 1.5 Gy (nominal)"]
    result = planned(close, goals=goals, robustness={"setup_mm": 2}, **IMPT)
    covered, spared = result.summary["robustness"]["goals"]
    assert result.goals_met
    assert covered["scenario"] > spared["scenario"] == 0
    assert max(spared["values"]) > 1.5


def test_an_organ_is_not_spared_by_what_normalising_gives_back(close):
    goals, normalise = ["Organ Dmax <= 1 Gy (priority 1)"], "Target D99% = 95 %"
    summary = planned(close, goals=goals, normalise=normalise, **IMPT).summary
    assert summary["normalisation"]["factor"] == pytest.approx(1, abs=0.03)
    assert summary["goals"][0]["in_the_way"] == [f"normalise: {normalise}"]
    assert summary["dose"]["max_gy"] < 23.5


def test_a_limit_on_a_tenth_of_a_cc_holds_for_the_maximum_too(close):
    summary = planned(close, goals=[COVERED, "Organ D0.1cc <= 9 Gy"], **IMPT).summary
    assert summary["goals_met"]
    assert summary["rois"]["Organ"]["max_gy"] <= 9
