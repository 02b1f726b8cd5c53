"""What the optimiser is to reach: the levels, objectives and goals of a protocol on a patient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from tpsbridge.case.directive import Directive
from tpsbridge.planning.derived import aim_gy, derived_objectives
from tpsbridge.planning.levels import Level, about_levels, prescribed_levels, with_implied
from tpsbridge.planning.objectives import engine_objectives
from tpsbridge.planning.own_objectives import CustomObjective, about_own, own_objective
from tpsbridge.planning.previous.use import Use
from tpsbridge.planning.pursued import Pursued
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol import goals as goal_keys
from tpsbridge.protocol.schema import Protocol
from tpsbridge.text.sentences import listed
from tpsengine.optimisation.goals import Goal, Normalisation
from tpsengine.optimisation.objectives import Objective


@dataclass(frozen=True)
class Aims:
    levels: Sequence[Level]  # of this course
    objectives: tuple[Objective, ...]
    goals: tuple[Goal, ...]
    normalisation: Normalisation | None
    keys: dict[str, Any]  # with which the protocol gives the same plan, and derives nothing
    notes: Sequence[str]


def is_pursuing(protocol: Protocol) -> bool:
    return not protocol.objectives if protocol.pursue_goals is None else protocol.pursue_goals


def aims_of(
    protocol: Protocol,
    directive: Directive,
    shares: Shares,
    own: Sequence[CustomObjective],
    previous: Use | None = None,
) -> Aims:
    goals, normalise, pursuing = directive.goals, directive.normalisation, is_pursuing(protocol)
    given = previous.given if previous else None
    mimicked = previous.mimicry.goals if previous and previous.mimicry else ()
    levels, aimed, notes = _levels(protocol, goals if pursuing else (), normalise, shares, previous)
    errors = protocol.robustness if protocol.robustness and protocol.robustness.optimise else None
    on_sum = given if given and given.is_prescribed else None
    if not (written := protocol.objectives):
        setup_mm, shaping = errors.setup_mm if errors else 0.0, [*goals, *mimicked]
        written = derived_objectives(aimed, shaping, shares, setup_mm, protocol.particle, on_sum)
        written += protocol.extra_objectives
        notes.append(
            "The protocol has no objectives, so they were derived from its prescription and goals."
        )
    objectives = list(engine_objectives(written, shares, on_sum))
    pursued = Pursued(shares, aimed, objectives, _noise(protocol), given)
    if pursuing:
        pursued.add_asked(goals, normalise, robust=bool(errors))
    pursued.add_mimicked(mimicked, normalise)
    for one in own:
        objective = own_objective(one, shares)
        pursued.objectives.append(on_sum.under(objective) if on_sum else objective)
        notes += about_own(one, pursued.objectives[-1], protocol.prescription.dose_gy)
    if pursuing and protocol.method.pursues:
        pursued.add_own(goals, mimicked)
        if normalise:
            pursued.add_anchor(normalise)
    elif pursued.goals and not protocol.method.pursues:
        notes.append("With no polish, each goal was an objective of a fixed weight.")
    keys = {"objectives": written, "extra_objectives": (), "pursue_goals": pursuing}
    if given and protocol.previous:
        keys["previous"] = protocol.previous.model_copy(update={"prescribed": given.prescribed})
    return Aims(
        given.of_course(levels) if given else levels,
        tuple(pursued.objectives),
        tuple(pursued.goals),
        Normalisation(normalise, shares.anatomy.find(normalise.roi).shape) if normalise else None,
        keys,
        notes,
    )


def _levels(
    protocol: Protocol,
    goals: Sequence[goal_keys.Goal],
    normalise: goal_keys.Goal | None,
    shares: Shares,
    previous: Use | None,
) -> tuple[list[Level], list[Level], list[str]]:
    """Those that need dose, the same with their aims as doses, and notes."""
    given, mimicry = (previous.given, previous.mimicry) if previous else (None, None)
    goals = given.open_goals(goals) if given else goals
    levels = with_implied(prescribed_levels(protocol.prescription, shares), goals, shares)
    taken = {one.structure for one in levels}
    levels += [one for one in (mimicry.levels if mimicry else ()) if one.structure not in taken]
    notes = list(about_levels(levels, goals, shares))
    if given:
        open_ = {one.structure for one in given.of_course(levels)}
        done = (f'"{one.name}"' for one in levels if one.structure not in open_)
        notes += listed(done, "The previous dose holds the prescription of {} already.")
        levels = [one for one in levels if one.structure in open_]
    deciding = [*goals, *(mimicry.goals if mimicry else ()), *filter(None, [normalise])]
    return levels, [replace(one, dose_gy=aim_gy(one, deciding, shares)) for one in levels], notes


def _noise(protocol: Protocol) -> float:
    """A count of protons says too little, and passes for the default uncertainty."""
    return (protocol.dose.uncertainty_percent or 1.0) / 100 if protocol.dose.is_simulated else 0.0
