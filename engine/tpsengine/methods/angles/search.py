"""From a problem's beams to better ones, and the plan of whichever prove best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from tpsengine.dose.final import FinalDose
from tpsengine.dose.monte_carlo.simulation import Effort
from tpsengine.dose.paths import cut_off
from tpsengine.errors import InputError
from tpsengine.methods.angles.annealing import VARIANTS, Angles, Trial, anneal, draw
from tpsengine.methods.angles.beams import ion_fields, photon_fields, search_sample
from tpsengine.methods.fields import Field, Weighed, improve, newcomers
from tpsengine.methods.problem import BeamRequest, IonProblem, PhotonProblem, Solution, frame_of
from tpsengine.methods.targets import target_voxels
from tpsengine.optimisation.cost import cost_and_slopes
from tpsengine.progress import Progress

_Trial = Trial[list[Weighed]]
_STAGE = "Searching angles"
_KEPT_FIELDS, _FINALISTS = 48, 2
_MOST_ITERATIONS, _LOOK_BACK, _HOPE = 150, 8, 3.0
_MAY_BE_CUT_OFF = 0.01  # of the rays to the target


@dataclass(frozen=True)
class Search:
    iterations: int = 200
    variant: int = 11
    starts: int = 1
    forbidden: tuple[tuple[float, float], ...] = ()  # from, and with rising angle to

    def allows(self, gantry_deg: float) -> bool:
        return all((gantry_deg - a) % 360 > (b - a) % 360 + 1e-9 for a, b in self.forbidden)


def search_angles(
    problem: IonProblem | PhotonProblem,
    search: Search,
    solve: Callable[..., Solution[Any]],
    options: dict[str, Any],
    effort: Effort | None,
    progress: Progress,
) -> Solution[Any]:
    """`solve` plans the starting beams and the best found. Their final doses decide."""
    first = tuple(beam.aim.gantry_deg for beam in problem.beams)
    for angle in first:
        if not search.allows(angle):
            raise InputError(
                f"The beam at gantry {angle:g}° starts in a forbidden sector. Move it."
            )

    def planned(angles: Angles) -> tuple[float, Angles, Solution[Any]]:
        beams = tuple(map(_turned, problem.beams, angles))
        solution = solve(replace(problem, beams=beams), progress, **options)
        return _final_cost(problem, solution, effort, progress), angles, solution

    plans: list[tuple[float, Angles, Solution[Any]]] = [planned(first)]
    (history, bests), notes = explore(problem, search, options, progress), []
    for trial in sorted(bests, key=lambda one: one.cost)[:_FINALISTS]:
        try:
            plans += [planned(trial.angles)] if trial.angles != first else []
        except InputError as error:
            notes.append(
                f"The search found gantry {list(trial.angles)}, which has no plan. {error}"
            )
    cost, angles, chosen = plans[int(np.argmin([one[0] for one in plans]))]
    figures = {
        "start_gantry": list(first),
        "gantry": list(angles),
        "start_cost": float(f"{plans[0][0]:.6g}"),
        "cost": float(f"{cost:.6g}"),
        "search_costs": [float(f"{value:.5g}") for value in history],
    }
    moved = ", ".join(f"{a:g}° to {b:g}°" for a, b in zip(first, angles, strict=True) if a != b)
    note = (
        f"moved the gantry from {moved}"
        if moved
        else "found nothing better than the starting beams"
    )
    return replace(
        chosen,
        figures=chosen.figures | {"angle_search": figures},
        assumptions=(f"The angle search {note}.", *notes, *chosen.assumptions),
    )


def explore(
    problem: IonProblem | PhotonProblem, search: Search, options: dict[str, Any], progress: Progress
) -> tuple[list[float], list[_Trial]]:
    """The least cost at the start and after each iteration, and the best from each start."""
    progress(_STAGE, 0.0)
    sample, patient = search_sample(problem), problem.engine.patient
    field_of = (
        ion_fields(problem, sample.rows)
        if isinstance(problem, IonProblem)
        else photon_fields(problem, sample.rows, options)
    )
    target = patient.centres_mm[target_voxels(problem.objectives)]
    target = target[:: len(target) // 500 + 1]

    @lru_cache(_KEPT_FIELDS)
    def field(beam: int, angle: float) -> Field:
        return field_of(_turned(problem.beams[beam], angle))

    def unseen(request: BeamRequest) -> float:
        frame = frame_of(problem, request.aim)
        return float(cut_off(patient, frame, frame.to_fan(target)[:2].T).mean())

    def allowed(beam: int, angle: float) -> bool:
        # Tissue that the CT lacks would make a direction look better than it is.
        own = problem.beams[beam]
        if not search.allows(angle) or unseen(_turned(own, angle)) > unseen(own) + _MAY_BE_CUT_OFF:
            return False
        try:
            return field(beam, angle).count > 0
        except InputError:
            return False

    def assess(angles: Angles, current: _Trial | None) -> _Trial:
        """Beams that stay keep their weights. It gives up once it cannot beat the current cost."""
        if current and angles == current.angles:
            return current
        kept = {
            n: current.state[n] for n, a in enumerate(angles) if current and a == current.angles[n]
        }
        present = sum(
            (b.field.forward(b.weights) for b in kept.values()), np.zeros(len(sample.rows))
        )
        new = [n for n in range(len(angles)) if n not in kept]
        fresh = newcomers([field(n, angles[n]) for n in new], sample.objectives, present)
        kept |= zip(new, fresh, strict=True)
        costs: list[float] = []

        def is_hopeless(cost: float) -> bool:
            costs.append(cost)
            gain = costs[-1 - _LOOK_BACK] - cost if len(costs) > _LOOK_BACK else np.inf
            return current is not None and cost - _HOPE * gain > current.cost

        beams, cost = improve(
            [kept[n] for n in sorted(kept)], sample.objectives, _MOST_ITERATIONS, is_hopeless
        )
        return Trial(angles, cost, beams)

    history: list[float] = []
    bests = []
    for number in range(search.starts):
        random = np.random.default_rng([problem.seed, number])
        angles = tuple(beam.aim.gantry_deg for beam in problem.beams)
        if number:
            angles = tuple(draw(n, a, None, allowed, random) for n, a in enumerate(angles))
        best = assess(angles, None)
        history = history or [best.cost]
        for found in anneal(
            best, VARIANTS[search.variant], search.iterations, allowed, assess, random
        ):
            history.append(min((best := found).cost, history[-1]))
            progress(_STAGE, (len(history) - 1) / (search.starts * search.iterations))
        bests.append(replace(best, state=[]))
    return history, bests


def _turned(beam: BeamRequest, gantry_deg: float) -> BeamRequest:
    return replace(beam, aim=replace(beam.aim, gantry_deg=gantry_deg))


def _final_cost(
    problem: IonProblem | PhotonProblem,
    solution: Solution[Any],
    effort: Effort | None,
    progress: Progress,
) -> float:
    """On all voxels, and in the worst case if that is what was optimised."""
    final = FinalDose([problem.engine] * len(solution.plan.beams), solution.plan, effort)
    scenarios: Sequence[Any] = problem.scenarios if isinstance(problem, IonProblem) else [None]
    doses = [final.nominal(progress)[0], *final.under(scenarios[1:], progress)]
    return cost_and_slopes(problem.objectives, np.concatenate(doses) * problem.rbe, len(doses))[0]
