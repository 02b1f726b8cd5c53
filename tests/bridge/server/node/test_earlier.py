from pathlib import Path

import pytest

from tpsbridge.server.node.earlier import Stored, belonging

OLD, NEW = 1, 9


def one(name, refers_to, received_ns=NEW, frame="ct"):
    is_dose = name.startswith("dose")
    return Stored(Path(name), received_ns, is_dose, name, "", frame, frozenset([refers_to]))


@pytest.mark.parametrize(
    ("every", "wanted"),
    [
        ([one("plan", "set"), one("dose", "plan"), one("dose2", "plan")], "plan dose dose2"),
        ([one("plan", "set", OLD, ""), one("dose", "plan", OLD)], "plan dose"),
        ([one("plan", "set", OLD), one("dose", "plan", OLD), one("plan2", "set")], "plan2"),
        ([one("plan", "set"), one("plan2", "other"), one("dose", "plan2")], "plan"),
        ([one("plan", "other", OLD), one("dose", "plan", OLD), one("dose2", "", OLD)], ""),
        ([one("plan", "other"), one("plan2", "other", frame="mr"), one("dose", "")], "plan dose"),
        ([one("plan", "set", OLD), one("plan2", "other")], "plan plan2"),
    ],
    ids=[
        "by beam",
        "planned again",
        "replaced",
        "another set's",
        "stale",
        "by the frame",
        "in doubt",
    ],
)
def test_what_goes_with_a_structure_set(every, wanted):
    assert " ".join(found.name for found in belonging(every, "set", "ct", 5)) == wanted
