"""How a plan's goals and histograms fare under set-up and range errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tpsbridge.case.anatomy import Structure
from tpsbridge.planning.computed import Computed
from tpsbridge.protocol.dose_keys import Robustness
from tpsbridge.protocol.goals import Goal
from tpsbridge.report import summary as figures
from tpsbridge.text.sentences import listed
from tpsengine.dose.scenarios import Scenario, scenarios_of
from tpsengine.evaluation.dvh import Dvh
from tpsengine.evaluation.given import GivenDose
from tpsengine.notes import Caution
from tpsengine.progress import Progress

_STAGE = "Computing scenarios"
_SPANS = ("min_gy", "d98_gy", "d95_gy", "mean_gy", "d2_gy", "max_gy")


def under_errors(
    computed: Computed,
    errors: Robustness,
    goals: Sequence[Goal],
    progress: Progress,
    given: GivenDose | None = None,
) -> tuple[dict[str, Any], dict[Structure, list[Dvh]]]:
    """The summary's `robustness`, and each structure's histogram in every scenario.

    Only the goals count a `given` dose, which has no errors.
    """
    scenarios = scenarios_of(errors.setup_mm, errors.range_percent)
    found, by_goal = _in_each(computed, scenarios[1:], goals, progress, given)
    outcomes = []
    for goal, own in zip(goals, by_goal, strict=True):
        values = [one["value"] for one in own]
        worst = 0 if goal.nominal else values.index(max(values) if goal.upper else min(values))
        outcomes.append(own[worst] | {"scenario": worst, "values": values})
    rois = {one.name: list(map(figures.roi_figures, own)) for one, own in found.items()}
    summary = {
        "setup_mm": errors.setup_mm,
        "range_percent": errors.range_percent,
        "optimised": bool(errors.optimise),
        "scenarios": [
            {"shift_mm": list(one.shift_mm), "range_percent": one.range_percent}
            for one in scenarios
        ],
        "goals_met": all(one["met"] for one in outcomes),
        "goals": outcomes,
        "rois": {
            name: {key: [pick(one[key] for one in own) for pick in (min, max)] for key in _SPANS}
            for name, own in rois.items()
        },
    }
    return summary, found


def _in_each(
    computed: Computed,
    scenarios: Sequence[Scenario],
    goals: Sequence[Goal],
    progress: Progress,
    given: GivenDose | None,
) -> tuple[dict[Structure, list[Dvh]], list[list[dict[str, Any]]]]:
    """Each structure's histograms and each goal's outcomes. The nominal one comes first."""
    found, done = {one: [dvh] for one, dvh in computed.histograms.items()}, 0
    judged = computed.plus(given)
    outcomes = [[judged.outcome(goal)] for goal in goals]

    def report(stage: str, share: float) -> None:
        progress(_STAGE, (done + share) / len(scenarios))

    for dose in computed.treatment.under(scenarios, report):
        volume = computed.anatomy.patient.volume(dose * np.float32(computed.rbe))
        erring = replace(computed, dose=volume)
        for one, histograms in found.items():
            histograms.append(erring.histograms[one])
        judged = erring.plus(given)
        for goal, own in zip(goals, outcomes, strict=True):
            own.append(judged.outcome(goal))
        done += 1
    return found, outcomes


def about_worst_case(robustness: dict[str, Any], nominal: Sequence[dict[str, Any]]) -> list[str]:
    """If the worst case does not decide the verdict, the goals that only it fails are a warning."""
    lost = (
        f"{worst['goal']} ({worst['value']:g} {worst['unit']})"
        for worst, own in zip(robustness["goals"], nominal, strict=True)
        if own["met"] and not worst["met"] and not robustness["optimised"]
    )
    return listed(lost, Caution("These goals are met only with no set-up or range error: {}."))
