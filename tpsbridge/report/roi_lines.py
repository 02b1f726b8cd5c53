"""The DVH figures of several plans, and for which of them more or less dose is better."""

from collections.abc import Sequence
from contextlib import suppress

from tpsbridge.case.roles import Label, is_organ, is_ptv, is_target
from tpsbridge.protocol.goals import parse_goal
from tpsbridge.result.pairs import (
    HIGHER,
    LOWER,
    NEITHER,
    Figures,
    Line,
    goal_lines,
    ntcp_lines,
    roi_line,
)
from tpsbridge.text.sentences import name_key

TARGET, ORGAN, OTHER = "target", "organ", "other"
FIGURES = "d98_gy", "d95_gy", "d50_gy", "mean_gy", "d2_gy", "d0_03cc_gy", "max_gy"
_WANTED = {
    TARGET: (HIGHER, HIGHER, NEITHER, NEITHER, LOWER, LOWER, LOWER),
    ORGAN: (NEITHER, NEITHER, LOWER, LOWER, LOWER, LOWER, LOWER),
    OTHER: (NEITHER,) * len(FIGURES),
}
_MAIN_OF_TARGETS, _MAIN_OF_OTHERS = ("d98_gy", "d95_gy", "d2_gy"), ("mean_gy",)
_HIGH = 0.5  # of a plan's maximum dose: an ROI with such a mean may be a target


def roles_of(plans: Sequence[Figures]) -> dict[str, str]:
    """By each ROI's name, the targets first. One that may be a target or an organ is OTHER."""
    wants_dose = _wants_dose(plans)
    names = dict.fromkeys(name for plan in plans for name in plan.get("rois", ()))
    roles = {name: _role(name, wants_dose.get(name_key(name)), plans) for name in names}
    return dict(sorted(roles.items(), key=lambda pair: pair[1] != TARGET))


def roi_lines(plans: Sequence[Figures], name: str, role: str) -> list[Line]:
    """One for each of FIGURES."""
    return [roi_line(plans, name, *pair) for pair in zip(FIGURES, _WANTED[role], strict=True)]


def main_lines(plans: Sequence[Figures]) -> list[Line]:
    """The goals, the NTCP, the targets' main figures and the other ROIs' means."""
    found = [*goal_lines(plans), *ntcp_lines(plans)]
    for name, role in roles_of(plans).items():
        wanted = _MAIN_OF_TARGETS if role == TARGET else _MAIN_OF_OTHERS
        found += (one for one in roi_lines(plans, name, role) if one.figure in wanted)
    return found


def _wants_dose(plans: Sequence[Figures]) -> dict[str, bool]:
    """For the ROIs that a goal or a prescription names."""
    found: dict[str, bool] = {}
    for text in dict.fromkeys(one["goal"] for plan in plans for one in plan.get("goals", ())):
        with suppress(ValueError):
            goal = parse_goal(text, lambda _: 1.0)
            found[name_key(goal.roi)] = found.get(name_key(goal.roi), False) or goal.wants_dose
    levels = (one for plan in plans for one in (plan.get("target"), *plan.get("levels", ())))
    return found | {name_key(one["roi"]): True for one in levels if one}


def _role(name: str, wants_dose: bool | None, plans: Sequence[Figures]) -> str:
    named, typed = Label(name, ""), Label(name, "ORGAN")
    is_hot = any(
        plan["rois"][name]["mean_gy"] > _HIGH * max(one["max_gy"] for one in plan["rois"].values())
        for plan in plans
        if name in plan.get("rois", ())
    )
    is_helper = name.upper().startswith("PTV") and not is_ptv(named)
    if wants_dose or (is_target(named) and is_hot and not is_helper):
        return TARGET
    if not is_organ(typed):  # a target's name is part of its own
        is_rest = not is_hot and not is_target(named) and (wants_dose is False or "-" in name)
        return ORGAN if is_rest else OTHER
    return ORGAN if is_organ(named) or wants_dose is False or not is_hot else OTHER
