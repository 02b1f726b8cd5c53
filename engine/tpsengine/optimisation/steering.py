"""Which goals are pushed, and which give way when they conflict.

The optimiser sees a quick dose, so each look at the exported one tells anew where a limit lies.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.evaluation.dvh import dose_volume_histogram
from tpsengine.evaluation.given import GivenDose
from tpsengine.geometry.grid import Volume
from tpsengine.optimisation.effort import Effort
from tpsengine.optimisation.goals import Goal, Normalisation, Origin, Seen, shortfall_gy, side_of
from tpsengine.optimisation.objectives import Objective
from tpsengine.patient.model import Patient

_WATCHED = 0.04  # of a goal's dose: how near its limit a point must come to count
_RELIEF = 8.0  # of the weight of a goal whose opponent is given up
_ROUNDING_GY = 0.002  # of the RT Dose
# How many times its first weight a goal may get: a standard, one against a higher goal, any other.
_MOST_STANDARD, _MOST_OPPOSED, _MOST_STRENGTH = 30.0, 300.0, 30_000.0
_NEAR_MM, _NEAR_SHARE, _POINTS = 12.0, 0.03, 400


class Steering:
    """`objectives` are over the patient's voxels. Call `check` before `steer`."""

    def __init__(
        self,
        goals: Sequence[Goal],
        objectives: Sequence[Objective],
        patient: Patient,
        normalisation: Normalisation | None,
        given: GivenDose | None = None,
    ) -> None:
        self._given = given
        self._objectives, self._patient, self._normalisation = objectives, patient, normalisation
        ranked = sorted(goals, key=lambda goal: goal.rank)
        self._efforts = [Effort(g, [objectives[n].dose_gy for n in g.levers]) for g in ranked]
        self._dose_gy: FloatArray = np.zeros(len(patient.voxels))
        self._watched: dict[int, BoolArray] = {}  # of each lever's points

    def check(self, doses_gy: Sequence[FloatArray], seen: Seen) -> None:
        """The exported dose in the patient's voxels, and then that of any scenarios."""
        self._dose_gy, shortfalls = doses_gy[0], self.shortfalls_gy(doses_gy)
        for one in self._efforts:
            one.met = shortfalls[one.goal] < -_ROUNDING_GY
            levers = one.goal.levers
            sides = np.array([side_of(self._objectives[lever]) for lever in levers])
            figures_gy = [seen.worst_gy(lever, nominal=len(doses_gy) == 1) for lever in levers]
            limits_gy = figures_gy - sides * shortfalls[one.goal]
            one.moved_gy = float(np.mean(sides * (one.limits_gy - limits_gy)))
            one.limits_gy = limits_gy.tolist()

    def shortfalls_gy(self, doses_gy: Sequence[FloatArray]) -> dict[Goal, float]:
        """Of each goal in its worst scenario, once the plan is normalised."""
        factor, goals = 1.0, [one.goal for one in self._efforts]
        if self._normalisation:
            factor = min(self._normalisation.factor(self._patient.volume(doses_gy[0])), 10.0)
        found = dict.fromkeys(goals, -np.inf)
        for scenario, dose_gy in enumerate(doses_gy):
            dose = self._patient.volume(dose_gy * factor)
            judged = [goal for goal in goals if not (scenario and goal.nominal)]
            missed = _shortfalls_gy([goal for goal in judged if not goal.is_of_sum], dose)
            if self._given:
                of_sum = [goal for goal in judged if goal.is_of_sum]
                missed |= _shortfalls_gy(of_sum, self._given.plus(dose))
            for goal, missed_gy in missed.items():
                if goal.is_anchor:
                    missed_gy = (1 - 1 / factor) * goal.criterion.dose_gy + missed_gy / factor
                found[goal] = max(found[goal], missed_gy)
        return found

    def steer(self, seen: Seen, *, closing: bool = False) -> None:
        """When `closing`, no goal gains weight while a higher one that it opposes fails."""
        for one in self._efforts:
            misses = [
                side_of(self._objectives[lever]) * (seen.worst_gy(lever) - limit_gy)
                for lever, limit_gy in zip(one.goal.levers, one.limits_gy, strict=True)
            ]
            one.miss_gy = float(np.mean(misses)) + one.margin_gy
            one.misses_gy.append(one.miss_gy)
        for one in reversed(self._efforts):
            is_stuck = one.has_stalled or one.is_spent(self._most_strength(one))
            if one.is_failing and is_stuck and not one.goal.is_ceiling:
                self._resolve(one)
        for one in self._efforts:
            if one.yielded_to is not None:
                one.ease()
            elif closing and one.is_failing and any(not h.met for h in self._above(one)):
                one.press(one.strength)
            else:
                one.press(self._most_strength(one))
            one.moved_gy = 0.0
            self._watch(one, seen)

    def clear_the_way(self) -> None:
        """Give up all that opposes a higher goal which still fails."""
        lower = [
            other
            for one in self._efforts
            if one.yielded_to is None and not (one.met or one.goal.is_ceiling)
            for other in self._below(one)
        ]
        for one in dict.fromkeys(lower):
            self._give_up(one)

    def tuned(self, objectives: Sequence[Objective]) -> tuple[Objective, ...]:
        """The problem's objectives or any sample of them, with the levers as they are now."""
        found = list(objectives)
        for one in self._efforts:
            for lever, limit_gy in zip(one.goal.levers, one.limits_gy, strict=True):
                first = self._objectives[lever]
                dose_gy = limit_gy - side_of(first) * (one.margin_gy + one.push_gy)
                weight = one.strength * first.weight
                found[lever] = replace(found[lever], dose_gy=max(dose_gy, 1e-6), weight=weight)
                if first.points and lever in self._watched:
                    points = first.points.watching(self._watched[lever])
                    found[lever] = replace(found[lever], points=points)
        return tuple(found)

    @property
    def is_settled(self) -> bool:
        """Whether the last `steer` found nothing to press, and gave nothing up."""
        return all(self._is_at_its_cap(one) or one.is_steady for one in self._efforts)

    @property
    def is_met(self) -> bool:
        """Whether the last exported dose meets all that is still pursued."""
        return all(
            one.met or one.yielded_to is not None or self._is_at_its_cap(one)
            for one in self._efforts
        )

    @property
    def standing(self) -> tuple[int, ...]:
        return standing_of({one.goal: one.met for one in self._efforts})

    def obstacles(self) -> dict[str, tuple[str, ...]]:
        """For each of the protocol's goals that fails, those that stand in its way."""
        return {
            one.goal.text: tuple(
                other.goal.text
                for other in one.yielded_to or self._above(one) or self._opponents(one)
            )
            for one in self._efforts
            if one.goal.origin is Origin.ASKED and not one.met
        }

    def _watch(self, one: Effort, seen: Seen) -> None:
        """Points that are far from the limit, and always were, need not be computed."""
        window_gy = _WATCHED * one.goal.scale_gy + 2 * abs(one.miss_gy if one.is_failing else 0)
        for lever, limit_gy in zip(one.goal.levers, one.limits_gy, strict=True):
            if self._objectives[lever].points:
                beyond_gy = side_of(self._objectives[lever]) * (seen.doses_gy(lever) - limit_gy)
                near = beyond_gy.max(axis=0) > -window_gy
                self._watched[lever] = near | self._watched.get(lever, False)

    def _is_at_its_cap(self, one: Effort) -> bool:
        return one.goal.is_ceiling and one.is_spent(self._most_strength(one))

    def _most_strength(self, one: Effort) -> float:
        if one.goal.origin is Origin.STANDARD:
            return _MOST_STANDARD
        if one.goal.origin is Origin.GUARD and one.goal.is_ceiling:
            return _MOST_OPPOSED
        is_opposed = one.strength > _MOST_OPPOSED / 3 and self._above(one)
        return _MOST_OPPOSED if is_opposed else _MOST_STRENGTH

    def _resolve(self, stuck: Effort) -> None:
        """Lower goals in its way go first: standards, and the lowest of the rest."""
        lower = self._below(stuck)
        if others := [one for one in lower if one.goal.origin is not Origin.STANDARD]:
            lowest = max(others, key=lambda one: (one.goal.rank, one.miss_gy / one.margin_gy))
            lower = [one for one in lower if one is lowest or one not in others]
        for one in lower:
            self._give_up(one)
        if not lower and self._is_hopeless(stuck):
            self._give_up(stuck)

    def _is_hopeless(self, stuck: Effort) -> bool:
        """Less dose can always be given, so an upper goal yields only to another goal."""
        if stuck.goal.origin is Origin.STANDARD or self._above(stuck):
            return True
        return self._sides(stuck) != {1} and stuck.strength >= _MOST_STRENGTH / 10

    def _give_up(self, one: Effort) -> None:
        opponents, one.yielded_to = self._opponents(one), self._above(one)
        for other in (one, *opponents):
            other.misses_gy.clear()
        if one.goal.origin is not Origin.ASKED:
            return
        for other in opponents:
            other.strength = max(other.strength / _RELIEF, 1.0)
        for other in self._efforts:
            # What gave way in vain gets another try.
            in_vain = other.yielded_to and one in other.yielded_to and not one.yielded_to
            is_own = other.yielded_to is not None and other.goal.origin is not Origin.ASKED
            if (in_vain and not other.retried) or (is_own and self._sides(one) == {1}):
                other.yielded_to, other.retried, other.push_gy = None, True, 0.0
                other.misses_gy.clear()

    def _above(self, one: Effort) -> list[Effort]:
        return [other for other in self._opponents(one) if other.goal.rank <= one.goal.rank]

    def _below(self, one: Effort) -> list[Effort]:
        """Those that can be given up for it."""
        lower = (other for other in self._opponents(one) if other.goal.rank > one.goal.rank)
        return [other for other in lower if not other.goal.is_ceiling]

    def _opponents(self, one: Effort) -> list[Effort]:
        """Goals at their limits that push the other way: those beside it, or else all."""
        opposed = [
            other
            for other in self._efforts
            if other is not one
            and other.is_binding
            and len(self._sides(one) | self._sides(other)) > 1
        ]
        near = [
            other for other in opposed if _are_near(self._places_mm(one), self._places_mm(other))
        ]
        return near if any(other.goal.origin is not Origin.STANDARD for other in near) else opposed

    def _sides(self, one: Effort) -> set[int]:
        return {side_of(self._objectives[lever]) for lever in one.goal.levers}

    def _places_mm(self, one: Effort) -> FloatArray:
        """Some of the voxels that it presses on, or would if it pressed a little harder."""
        voxels = []
        for lever, limit_gy in zip(one.goal.levers, one.limits_gy, strict=True):
            first = self._objectives[lever]
            dose_gy = limit_gy - side_of(first) * one.most_push_gy
            own = first.counted(self._dose_gy)
            voxels.append(first.voxels[first.term(replace(first, dose_gy=dose_gy), own)[1] != 0])
        pressed = np.concatenate(voxels)
        return np.asarray(self._patient.centres_mm[pressed[:: len(pressed) // _POINTS + 1]])


def _shortfalls_gy(goals: Sequence[Goal], dose: Volume) -> dict[Goal, float]:
    shapes = {shape for goal in goals for shape in goal.shapes}
    dvhs = {one: dose_volume_histogram(dose, one) for one in shapes}
    return {
        goal: shortfall_gy(goal.criterion, own, dose) + goal.noise_gy
        for goal in goals
        if (own := [dvh for shape in goal.shapes if (dvh := dvhs[shape])])
    }


def standing_of(met: dict[Goal, bool]) -> tuple[int, ...]:
    """How many goals fail at each rank. The lower is the better plan."""
    failed = Counter(goal.rank for goal, is_met in met.items() if not is_met)
    return tuple(failed[rank] for rank in sorted({goal.rank for goal in met}))


def _are_near(a_mm: FloatArray, b_mm: FloatArray) -> bool:
    if not (len(a_mm) and len(b_mm)):
        return False
    near = np.linalg.norm(a_mm[:, None] - b_mm, axis=2) < _NEAR_MM
    return bool(max(near.any(axis=0).mean(), near.any(axis=1).mean()) > _NEAR_SHARE)
