"""Which gantry angles may be tried, and what a set of them costs on a sample of the voxels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Generic

import numpy as np

from tpsengine.arrays import IntArray
from tpsengine.dose.paths import cut_off
from tpsengine.errors import InputError
from tpsengine.methods.angles.annealing import Angles, Trial
from tpsengine.methods.angles.beams import FieldOf, search_sample
from tpsengine.methods.fields import Field, Weighed, newcomers, roughness_of, together
from tpsengine.methods.problem import BeamRequest, Problem
from tpsengine.methods.targets import target_voxels
from tpsengine.optimisation.operators import on_fixed_rows
from tpsengine.optimisation.weights import WeightOptimiser
from tpsengine.plans.kinds import AnyPlan

BeamTrial = Trial[list[Weighed]]
_KEPT_FIELDS = 48
_MOST_ITERATIONS, _LOOK_BACK, _HOPE = 150, 8, 3.0
_MAY_BE_CUT_OFF = 0.01  # of the rays to the target


@dataclass(frozen=True)
class Search:
    iterations: int = 200
    variant: int = 9
    starts: int = 1
    forbidden: tuple[tuple[float, float], ...] = ()  # from, and with rising angle to

    def allows(self, gantry_deg: float) -> bool:
        return all((gantry_deg - a) % 360 > (b - a) % 360 + 1e-9 for a, b in self.forbidden)


def turned(beam: BeamRequest, gantry_deg: float) -> BeamRequest:
    return replace(beam, aim=replace(beam.aim, gantry_deg=gantry_deg))


class Trials(Generic[AnyPlan]):
    def __init__(
        self, problem: Problem[AnyPlan], search: Search, fields_on: Callable[[IntArray], FieldOf]
    ) -> None:
        self._problem: Problem[AnyPlan] = problem
        self._search, self._sample = search, search_sample(problem)
        self._field_of = lru_cache(_KEPT_FIELDS)(fields_on(self._sample.rows))
        target = problem.patient.centres_mm[target_voxels(problem.objectives)]
        self._target_mm = target[:: len(target) // 500 + 1]
        self._unseen_at_start = [self._unseen(beam) for beam in problem.beams]

    def allowed(self, beam: int, angle: float) -> bool:
        # Tissue that the CT lacks would make a direction look better than it is.
        most_unseen = self._unseen_at_start[beam] + _MAY_BE_CUT_OFF
        request = turned(self._problem.beams[beam], angle)
        if not self._search.allows(angle) or self._unseen(request) > most_unseen:
            return False
        try:
            return self._field_of(request).count > 0
        except InputError:
            return False

    def assess(self, angles: Angles, current: BeamTrial | None) -> BeamTrial:
        """It gives up once it cannot beat the current cost."""
        if current and angles == current.angles:
            return current
        beams, costs = self._started(angles, current), list[float]()

        def is_hopeless(cost: float) -> bool:
            costs.append(cost)
            gain = costs[-1 - _LOOK_BACK] - cost if len(costs) > _LOOK_BACK else np.inf
            return current is not None and cost - _HOPE * gain > current.cost

        operator = together([beam.field for beam in beams])
        curvatures = np.concatenate([beam.curvatures for beam in beams])
        optimiser = WeightOptimiser(
            on_fixed_rows(operator, len(self._sample.rows), curvatures),
            self._sample.objectives,
            is_hopeless,
            penalty=roughness_of(beams),
        )
        best = optimiser.descend(np.concatenate([beam.weights for beam in beams]), _MOST_ITERATIONS)
        found = zip(beams, operator.split(best), strict=True)
        return Trial(
            angles, optimiser.cost(best), [replace(one, weights=own) for one, own in found]
        )

    def _started(self, angles: Angles, current: BeamTrial | None) -> list[Weighed]:
        """Beams that stay keep their weights."""
        kept = {
            n: current.state[n] for n, a in enumerate(angles) if current and a == current.angles[n]
        }
        doses = (beam.field.forward(beam.weights) for beam in kept.values())
        present = sum(doses, np.zeros(len(self._sample.rows)))
        new = [n for n in range(len(angles)) if n not in kept]
        fresh = newcomers(
            [self._field(n, angles[n]) for n in new], self._sample.objectives, present
        )
        kept |= zip(new, fresh, strict=True)
        return [kept[n] for n in sorted(kept)]

    def _field(self, beam: int, angle: float) -> Field:
        return self._field_of(turned(self._problem.beams[beam], angle))

    def _unseen(self, request: BeamRequest) -> float:
        frame = self._problem.frame(request.aim)
        rays = frame.to_fan(self._target_mm)[:2].T
        return float(cut_off(self._problem.patient, frame, rays).mean())
