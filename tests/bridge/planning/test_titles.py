import pytest

from tests.support import KEYS, planned
from tpsbridge import InputError, Protocol
from tpsbridge.planning.titles import title_of


def test_default_labels_differ_and_fit_every_planning_system(protocol):
    first, second = title_of(protocol), title_of(protocol)
    assert first.label != second.label
    assert first.name != second.name
    assert len(first.of_part(16).label) <= 13


def test_a_label_and_a_name_reach_the_file(case):
    keys = {"plan_label": 2027, "plan_name": "Prostata Übung", "method": {"iterations": 10}}
    result = planned(case, **keys, pursue_goals=False)
    assert (result.rt_plan.RTPlanLabel, result.rt_plan.RTPlanName) == ("2027", "Prostata Übung")
    assert result.summary["plan"]["label"] == "2027"


def test_a_long_label_gives_way_to_its_number():
    assert title_of(Protocol(**KEYS, plan_label="Aééééééé")).of_part(12).label == "Aéééééé 12"


@pytest.mark.parametrize("label", ["x" * 17, "a\\b", "a\nb", "é" * 9, " "])
def test_what_dicom_cannot_hold_is_refused(label):
    with pytest.raises(InputError, match=r"plan_label.*up to 16"):
        Protocol(**KEYS, plan_label=label)
