"""One figure of several plans, and which plan is better by it. The first plan is the reference."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Figures = Mapping[str, Any]
"""A plan's `goals`, `ntcp` and `rois`, as a summary has them."""

GOAL, NTCP, ROI = "goal", "ntcp", "roi"
BETTER, WORSE, SAME = "better", "worse", "same"
LOWER, NEITHER, HIGHER = -1, 0, 1
_TIES = {"Gy": 0.1, "%": 0.1, "cc": 0.01}  # a smaller difference favours neither plan
_INDEX_TIE = 0.005


@dataclass(frozen=True)
class Line:
    kind: str  # GOAL, NTCP or ROI
    subject: str  # the goal, the model or the ROI
    unit: str
    values: tuple[float | None, ...]  # for each plan, or None if it lacks this
    wanted: int = NEITHER  # or LOWER or HIGHER, if that is better
    figure: str = ""  # an ROI's, by its key in a summary
    met: tuple[bool | None, ...] = ()  # of a goal

    @property
    def title(self) -> str:
        if self.kind == ROI:
            return f"{self.subject} {figure_title(self.figure)}"
        return f"NTCP {self.subject}" if self.kind == NTCP else self.subject

    def difference(self, plan: int) -> float | None:
        """A plan's value less the reference's."""
        first, own = self.values[0], self.values[plan]
        return None if first is None or own is None else round(own - first, 7)

    def verdict(self, plan: int) -> str:
        """BETTER, WORSE or SAME, or empty if it cannot be said."""
        if (change := self.difference(plan)) is None or not self.wanted:
            return ""
        if self.met and self.met[plan] != self.met[0]:
            return BETTER if self.met[plan] else WORSE
        if abs(change) < _TIES.get(self.unit, _INDEX_TIE):
            return SAME
        return BETTER if change * self.wanted > 0 else WORSE


def figure_title(key: str) -> str:
    """As "D0.03cc" for "d0_03cc_gy"."""
    return "D" + key.removesuffix("_gy").removeprefix("d").replace("_", ".")


def is_upper_limit(goal: str) -> bool:
    """By its last sign, since an ROI's name may hold one too."""
    return bool(re.search(r"[<≤≦⩽][^>≥≧⩾]*$", goal))


def goal_lines(plans: Sequence[Figures]) -> list[Line]:
    own = [{one["goal"]: one for one in plan.get("goals", ())} for plan in plans]
    units = {text: one["unit"] for goals in own for text, one in goals.items()}
    return [
        Line(
            GOAL,
            text,
            unit,
            tuple(goals.get(text, {}).get("value") for goals in own),
            LOWER if is_upper_limit(text) else HIGHER,
            met=tuple(goals.get(text, {}).get("met") for goals in own),
        )
        for text, unit in units.items()
    ]


def ntcp_lines(plans: Sequence[Figures]) -> list[Line]:
    own = [{one["model"]: one["percent"] for one in plan.get("ntcp", ())} for plan in plans]
    return [
        Line(NTCP, model, "%", tuple(risks.get(model) for risks in own), LOWER)
        for model in dict.fromkeys(model for risks in own for model in risks)
    ]


def roi_line(plans: Sequence[Figures], name: str, figure: str, wanted: int = NEITHER) -> Line:
    values = tuple(plan.get("rois", {}).get(name, {}).get(figure) for plan in plans)
    return Line(ROI, name, "Gy", values, wanted, figure)
