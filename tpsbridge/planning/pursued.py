"""From a protocol's goals to those that the optimiser pursues, with guards and standards."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tpsbridge.case.anatomy import Anatomy
from tpsbridge.planning.levels import Level, is_slip, is_within
from tpsbridge.planning.objectives import on_shares
from tpsbridge.planning.previous.given import Given
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol.goals import Goal, parse_goal
from tpsengine.arrays import FloatArray
from tpsengine.biology.ntcp import Term
from tpsengine.evaluation.criterion import INDICES
from tpsengine.optimisation import goals as engine
from tpsengine.optimisation.goals import Origin
from tpsengine.optimisation.objectives import Objective

# Within one priority, the order in which goals are kept.
_SERIAL, _COVERAGE, _TARGET, _GUARD, _OTHER, _STANDARD, _POINT = 0, 1, 2, 3, 4, 9, 10
# A previous dose may be beyond these beams, and then it must not cost the targets their dose.
_MIMICKED = {_COVERAGE: 5, _TARGET: 6, _SERIAL: 7, _OTHER: 8}
_LIGHT = 0.1  # so its limits start with this share of a goal's weight
_NO_PRIORITY = 100
_SERIAL_CC, _SERIAL_PERCENT = 2.0, 2.0  # the most that a goal on a near-maximum dose lets go free
# For each cc, over that of the targets' uniform dose. An extreme rests on a few voxels.
_EXTREME_WEIGHT, _VOXEL_WEIGHT, _MEAN_WEIGHT = 60.0, 20.0, 5.0
_EXTREME_CC = 0.2
_MOST_READ_CLOSELY = 150_000  # voxels of an organ
_STRICTER = 0.01  # for the searches that come before the pursuit
_POINT_CC = 0.1  # a dose in at most this volume stands for the maximum
_ANCHORED = 0.985  # of the normalised figure, before the plan is scaled
_OUTSIDE_LIMIT = 0.03  # of a target


@dataclass(eq=False)
class Pursued:
    """Goals, and `objectives` that end with their levers. The levels have their aims as doses."""

    shares: Shares
    levels: Sequence[Level]
    objectives: list[Objective]
    noise: float  # of the final dose in one voxel, as a share of it
    given: Given | None = None
    goals: list[engine.Goal] = field(default_factory=list)

    def add_asked(self, goals: Sequence[Goal], normalisation: Goal | None, *, robust: bool) -> None:
        for goal in goals:
            is_fixed = normalisation and is_fixed_by(goal, normalisation, self.shares.anatomy)
            if normalisation and robust and not goal.nominal:  # its worst case is still free
                is_fixed = is_fixed and goal.dose_gy == normalisation.dose_gy
            if not (is_fixed or is_slip(goal, self.levels, self.shares)):
                self._add(goal, (goal.priority or _NO_PRIORITY, self._order(goal)), Origin.ASKED)

    def add_mimicked(self, goals: Sequence[Goal], normalisation: Goal | None) -> None:
        for goal in goals:
            if normalisation and is_fixed_by(goal, normalisation, self.shares.anatomy):
                continue
            first, order = len(self.objectives), self._order(goal)
            self._add(goal, (_NO_PRIORITY, _MIMICKED[order]), Origin.ASKED)
            if order != _COVERAGE:
                levers = self.objectives[first:]
                self.objectives[first:] = [replace(o, weight=_LIGHT * o.weight) for o in levers]

    def add_own(self, asked: Sequence[Goal], mimicked: Sequence[Goal] = ()) -> None:
        """Coverage and no hot spot, unless the protocol itself allows more."""
        anatomy, top_gy = self.shares.anatomy, max(one.dose_gy for one in self.levels)
        body = anatomy.name_of(anatomy.outline)
        given, hot_gy = self.given, self._hottest_gy([*asked, *mimicked])
        hottest = "D1cc" if self.noise else "Dmax"
        for origin, order, cold, hot in (
            (Origin.GUARD, _GUARD, "D99% >= 80 %", f"{hottest} <= 115 %"),
            (Origin.STANDARD, _STANDARD, "D98% >= 95 %", f"{hottest} <= 107 %"),
        ):
            wanted = [(one.name, cold, one.dose_gy) for one in self.levels]
            for name, figure, level_gy in (*wanted, (body, hot, max(top_gy, hot_gy))):
                goal = parse_goal(f"- {figure}", lambda _, gy=level_gy: min(gy, 850))  # type: ignore[misc]
                text = f"{name} {figure.rsplit(' ', 2)[0]} {goal.dose_gy:.3g} Gy (built in)"
                own = replace(goal, roi=name, text=text, nominal=True)
                self._add(
                    own, (_NO_PRIORITY, order), origin, alone=not (given and given.is_prescribed)
                )
        for goal in () if self.noise else filter(self._is_on_a_point, asked):
            # Another program's DVH differs by a voxel or two, which is all of so small a volume.
            text = f"{goal.roi} Dmax <= {goal.dose_gy:.3g} Gy (built in)"
            own = replace(goal, metric="max", text=text, nominal=True)
            self._add(own, (_NO_PRIORITY, _POINT), Origin.STANDARD)

    def add_anchor(self, normalisation: Goal) -> None:
        """An organ must not be spared by taking dose from the figure that will be scaled back."""
        if normalisation.metric == "max" or not is_within(
            normalisation.roi, self.levels, self.shares
        ):
            return
        text, count = f"normalise: {normalisation.text}", len(self.goals)
        dose_gy = _ANCHORED * normalisation.dose_gy
        anchor = replace(normalisation, text=text, dose_gy=dose_gy, nominal=True)
        self._add(anchor, (0, _COVERAGE), Origin.GUARD)
        self.goals[count:] = [replace(one, is_anchor=True) for one in self.goals[count:]]

    def _hottest_gy(self, goals: Sequence[Goal]) -> float:
        """That the goals ask for, or that the prescription holds from before."""
        given = self.given
        wanted = [g.dose_gy for g in (given.open_goals(goals) if given else goals) if g.wants_dose]
        return max([*wanted, given.max_gy if given and given.is_prescribed else 0.0])

    def _is_on_a_point(self, goal: Goal) -> bool:
        is_small = (goal.metric, goal.volume_unit) == ("dose", "cc") and goal.volume <= _POINT_CC
        return is_small and self._order(goal) == _SERIAL

    def _order(self, goal: Goal) -> int:
        if goal.complication or goal.curve_gy:
            return _OTHER
        if goal.wants_dose:
            return _COVERAGE
        anatomy = self.shares.anatomy
        if anatomy.find(goal.roi) is anatomy.outline or is_within(
            goal.roi, self.levels, self.shares
        ):
            return _TARGET
        most = _SERIAL_CC if goal.volume_unit == "cc" else _SERIAL_PERCENT
        near_maximum = goal.metric in ("dose", "volume") and not goal.cold and goal.volume <= most
        return _SERIAL if goal.metric == "max" or near_maximum else _OTHER

    def _add(
        self, goal: Goal, rank: tuple[int, int], origin: Origin, *, alone: bool = False
    ) -> None:
        """If `alone`, it takes no account of a given dose."""
        levers = [replace(one, nominal=goal.nominal) for one in self._levers(goal) if one]
        if not levers:
            return
        if given := None if alone else self.given:
            levers = list(map(given.under, levers))
        places = tuple(range(len(self.objectives), len(self.objectives) + len(levers)))
        scale_gy = max(levers[0].dose_gy, max(one.dose_gy for one in self.levels) / 3)
        shapes = tuple(self.shares.anatomy.find(roi).shape for roi in goal.rois)
        self.objectives += levers
        is_extreme = goal.metric in ("min", "max") or self._order(goal) == _SERIAL
        noise_gy = self.noise * scale_gy * (1.0 if is_extreme else 0.3)
        is_ceiling = rank[1] in (_GUARD, _STANDARD, _POINT) and not goal.wants_dose
        self.goals.append(
            engine.Goal(
                goal.text, goal, shapes, rank, places, scale_gy, origin, goal.nominal, noise_gy,
                is_ceiling, is_of_sum=bool(given),
            )
        )  # fmt: skip

    def _levers(self, goal: Goal) -> Iterator[Objective | None]:
        """There are none for a goal that no dose can change."""
        shares, side = self.shares, "min" if goal.wants_dose else "max"
        own, inside = shares.of(goal.roi), 1 - shares.share_outside(goal.roi)
        dose_gy = goal.dose_gy * (1 + _STRICTER if goal.wants_dose else 1 - _STRICTER)
        if not shares.volume_cc(goal.roi):
            return
        if goal.complication:
            yield from self._organ_levers(goal.complication.terms, dose_gy)
        elif goal.curve_gy:
            if lever := on_shares("max", own, goal.dose_gy, self._weight(_VOXEL_WEIGHT, own)):
                yield replace(lever, curve_gy=goal.dose_gy - np.array(goal.curve_gy))
        elif goal.metric in INDICES:
            yield from self._index_levers(goal)
        elif goal.metric in ("mean", "geud"):
            kind = "mean" if (side, goal.metric) == ("max", "mean") else f"{side}_geud"
            if lever := on_shares(kind, own, dose_gy, self._weight(_MEAN_WEIGHT, own)):
                yield replace(lever, exponent=goal.exponent)
        else:
            percent = goal.hottest_percent(shares.anatomy.find(goal.roi).shape.volume_cc)
            percent = {"max": 0.0, "min": 100.0}.get(goal.metric, percent)
            most = 100.0 if inside > 1 - _OUTSIDE_LIMIT else 100 * inside
            if 0 <= percent <= most and (goal.dose_gy or side == "max"):
                yield self._read_closely(goal, self._on_voxels(side, own, dose_gy, percent / most))

    def _organ_levers(self, terms: Sequence[Term], dose_gy: float) -> Iterator[Objective | None]:
        """They share their weight by how much a Gy in each raises the risk."""
        slopes = np.array(
            [t.coefficient * t.power * max(dose_gy, 1) ** (t.power - 1) for t in terms]
        )
        weight = sum(self._weight(_MEAN_WEIGHT, self.shares.of(term.roi)) for term in terms)
        for term, share in zip(terms, slopes / slopes.sum(), strict=True):
            kind = "mean" if term.exponent == 1 else "max_geud"
            if lever := on_shares(kind, self.shares.of(term.roi), dose_gy, share * weight):
                yield replace(lever, exponent=term.exponent)

    def _index_levers(self, goal: Goal) -> Iterator[Objective | None]:
        shares, structure = self.shares, self.shares.anatomy.find(goal.roi)
        own, limit = shares.of(goal.roi), goal.index
        if goal.metric == "homogeneity":
            if not is_within(goal.roi, self.levels, shares):
                return
            named = [one for one in self.levels if one.structure is structure]
            level_gy = max(named or self.levels, key=lambda one: one.dose_gy).dose_gy
            yield self._read_closely(
                goal, self._on_voxels("min", own, level_gy * (1 - limit / 2), 0.98)
            )
            yield self._on_voxels("max", own, level_gy * (1 + limit / 2), 0.02)
            return
        # The isodose's volume over the ROI's, inside it and outside it.
        covered = 1 - (1 - limit) / 4 if goal.metric == "paddick" else min(limit, 0.97)
        spilled = (
            covered**2 / max(limit, 0.1) - covered if goal.metric == "paddick" else limit - covered
        )
        if not goal.upper:
            yield self._read_closely(goal, self._on_voxels("min", own, goal.dose_gy, covered))
        if goal.upper or goal.metric == "paddick":
            rest = (1 - own) * shares.anatomy.patient.inside
            share = spilled * shares.cc(own) / max(shares.cc(rest), shares.voxel_cc)
            yield self._on_voxels("max", rest, goal.dose_gy, min(share, 1.0))

    def _on_voxels(
        self, side: str, own: FloatArray, dose_gy: float, share: float
    ) -> Objective | None:
        """`share` is the hottest volume, which is to get the dose or may go over it."""
        kind = side if share == (1 if side == "min" else 0) else f"{side}_dvh"
        free_cc = (share if side == "max" else 1 - share) * self.shares.cc(own)
        factor = _EXTREME_WEIGHT if free_cc < _EXTREME_CC else _VOXEL_WEIGHT
        lever = on_shares(kind, own, dose_gy, self._weight(factor, own))
        two_voxels = min(2 * self.shares.voxel_cc / max(self.shares.cc(own), 1e-9), 0.5)
        # One voxel at the far end of the histogram would be no handle on it.
        share = max(share, two_voxels) if side == "min" else min(share, 1 - two_voxels)
        return replace(lever, volume_share=share) if lever else None

    def _read_closely(self, goal: Goal, lever: Objective | None) -> Objective | None:
        """At points, for the cold end of a target and the hot end of an organ."""
        if not lever:
            return None
        if lever.wants_dose:
            at_its_edge = is_within(goal.roi, self.levels, self.shares)
        else:
            at_its_edge = self._order(goal) == _SERIAL and len(lever.voxels) < _MOST_READ_CLOSELY
        if not (at_its_edge and (found := self.shares.points(goal.roi))):
            return lever
        volumes = self.shares.of(goal.roi)[found[0]].astype(np.float64)
        return replace(lever, voxels=found[0], volumes=volumes / volumes.sum(), points=found[1])

    def _weight(self, factor: float, own: FloatArray) -> float:
        """It is in step with the targets' own objectives, whatever their units."""
        targets = [one for one in self.objectives[: self._first_lever] if one.wants_dose]
        weight = sum(one.weight for one in targets) / 9
        targets_cc = max(self.shares.volume_cc(one.name) for one in self.levels)
        return factor * weight * max(self.shares.cc(own), self.shares.voxel_cc) / targets_cc

    @property
    def _first_lever(self) -> int:
        return self.goals[0].levers[0] if self.goals else len(self.objectives)


def is_fixed_by(goal: Goal, normalisation: Goal, anatomy: Anatomy) -> bool:
    """Whether the goal is on the very figure to which the plan is normalised."""
    find = anatomy.find
    metric = "dose" if goal.metric == "volume" else goal.metric
    same = ("volume", "volume_unit", "cold", "exponent")
    return (
        find(goal.roi) is find(normalisation.roi)
        and metric == normalisation.metric
        and all(getattr(goal, key) == getattr(normalisation, key) for key in same)
    )
