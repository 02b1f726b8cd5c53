"""`previous.dose: mimic`: a dose's DVHs as goals, and where another dose falls short of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tpsbridge.case.anatomy import Structure
from tpsbridge.case.roles import is_organ, is_target
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.planning.levels import Level, is_within
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol.goals import Goal
from tpsbridge.text.sentences import listed
from tpsengine.errors import InputError
from tpsengine.evaluation.dvh import Dvh
from tpsengine.evaluation.figures import above_curve_gy
from tpsengine.notes import Caution

_NO_TISSUE = "SUPPORT", "FIXATION", "BOLUS", "MARKER", "ISOCENTER", "REGISTRATION", "CONTRAST_AGENT"
_COVERED_PERCENTS = 99, 95, 80, 50
_HOT_PERCENT, _HOT_CC = 2, 0.03
_STEPS, _VOLUME_SLACK_PERCENT = 100, 0.5  # of a curve
_OFF_GRID = 0.03  # of an ROI
_USUAL_D95 = 0.98  # of a level
_TREATED = 0.5  # of the lowest level, as a target's D90
# Shares of the highest level: what a goal allows for the pursuit's own margin, and what is a tie.
_SLACK, _TOLERANCE = 0.004, 0.01
_FREE_TIP = 0.1  # a curve leaves the very maximum to the goal on the hottest 0.03 cc
_FURTHEST, _NOTABLE = 1.25, 1.07  # the ratio of its target dose to the prescription, either way


@dataclass(frozen=True)
class Mimicry:
    goals: tuple[Goal, ...]
    levels: tuple[Level, ...]  # the targets that it treats beside those of the prescription
    top_gy: float
    notes: tuple[str, ...]

    def worse_gy(self, dvh_of: Callable[[str], Dvh]) -> dict[str, float]:
        """For each ROI that is worse beyond the tolerance, by how much at its worst point."""
        found: dict[str, float] = {}
        for goal in self.goals:
            worse_gy = _miss_gy(goal, dvh_of(goal.roi)) + _SLACK * self.top_gy
            if worse_gy > _TOLERANCE * self.top_gy:
                found[goal.roi] = round(max(worse_gy, found.get(goal.roi, 0.0)), 2)
        return found


def mimicry_of(dvhs: Mapping[Structure, Dvh], levels: Sequence[Level], shares: Shares) -> Mimicry:
    """`dvhs` are those of the previous dose."""
    anatomy, top_gy = shares.anatomy, max(one.dose_gy for one in levels)
    notes = list(about_prescription(dvhs, levels, refuse=True))
    goals, implied, off_grid, untreated = list[Goal](), list[Level](), list[str](), list[str]()
    for roi, structure in _tissues(dvhs, shares):
        name, dvh = anatomy.name_of(structure), dvhs[structure]
        figures, level_gy = _Figures(name, dvh, top_gy), _level_gy(roi, structure, levels, shares)
        if level_gy:
            goals += figures.of_target(level_gy)
        elif not (roi and is_target(roi)) or structure is anatomy.outline:
            is_whole = dvh.outside_cc <= _OFF_GRID * dvh.volume_cc
            goals += figures.of_organ(is_whole=is_whole, is_body=structure is anatomy.outline)
            off_grid += [] if is_whole else [f'"{structure.name}"']
        elif dvh.dose_gy(90) > _TREATED * min(one.dose_gy for one in levels):
            level_gy = round(min(dvh.dose_gy(95) / _USUAL_D95, dvh.dose_gy(50)), 2)
            goals += (own := list(figures.of_target(level_gy)))
            if not is_within(name, levels, shares):
                implied.append(Level(name, structure, level_gy, own[0].text))
        else:
            untreated.append(f'"{structure.name}"')
    notes += listed(
        off_grid, "The previous dose's grid does not hold all of {}, so only the maximum counts."
    )
    notes += listed(untreated, "The previous dose does not treat {}, and was not mimicked there.")
    return Mimicry(tuple(goals), tuple(implied), top_gy, tuple(notes))


def _tissues(
    dvhs: Mapping[Structure, Dvh], shares: Shares
) -> Iterator[tuple[Roi | None, Structure]]:
    """The structures in which dose is computed, and matters."""
    anatomy = shares.anatomy
    for roi, structure in anatomy.structures.items():
        is_tissue = structure in dvhs and not (roi and roi.kind in _NO_TISSUE)
        if structure is anatomy.outline or (
            is_tissue and shares.share_outside(anatomy.name_of(structure)) < 0.5
        ):
            yield roi, structure


def _level_gy(
    roi: Roi | None, structure: Structure, levels: Sequence[Level], shares: Shares
) -> float:
    """Its own level, or the highest that holds it if it is no organ, or else 0."""
    if own := [one.dose_gy for one in levels if one.structure is structure]:
        return own[0]
    if not roi or is_organ(roi) or structure is shares.anatomy.outline:
        return 0.0
    name = shares.anatomy.name_of(structure)
    holding_gy = max((one.dose_gy for one in levels if is_within(name, [one], shares)), default=0.0)
    return (1 - _TOLERANCE) * holding_gy


def about_prescription(
    dvhs: Mapping[Structure, Dvh], levels: Sequence[Level], *, refuse: bool
) -> Iterator[str]:
    """Whether the previous dose is one for this prescription."""
    top_gy = max(one.dose_gy for one in levels)
    for level in levels:
        median_gy = dvhs[level.structure].dose_gy(50)
        ratio = max(level.dose_gy / max(median_gy, 1e-6), median_gy / top_gy)
        found = (
            f'The previous dose gives "{level.name}" a median of {median_gy:.3g} Gy, and the '
            f"prescription is {level.dose_gy:g} Gy."
        )
        if refuse and ratio > _FURTHEST:
            raise InputError(f"{found} It cannot be mimicked. Check that it is of a whole course.")
        if ratio > _NOTABLE:
            yield Caution(found)


@dataclass(frozen=True)
class _Figures:
    name: str
    dvh: Dvh
    top_gy: float

    def of_target(self, level_gy: float) -> Iterator[Goal]:
        """More than its level is no better coverage, and less is no better hot end."""
        for percent in _COVERED_PERCENTS:
            enough_gy = level_gy * (1 if 90 <= percent <= 95 else 1 - _TOLERANCE)
            dose_gy = min(self.dvh.dose_gy(percent), enough_gy) - _SLACK * self.top_gy
            if dose_gy > 0:
                yield self._goal(f"D{percent}%", dose_gy, upper=False, volume=percent)
        hot_gy = max(self.dvh.dose_gy(_HOT_PERCENT), (1 + _TOLERANCE) * level_gy)
        yield self._upper(f"D{_HOT_PERCENT}%", hot_gy, volume=_HOT_PERCENT)

    def of_organ(self, *, is_whole: bool, is_body: bool) -> Iterator[Goal]:
        hot_cc = min(_HOT_CC, self.dvh.volume_cc / 10)
        hot_gy = self.dvh.dose_gy(100 * hot_cc / self.dvh.volume_cc)
        yield self._upper(f"D{hot_cc:.2g}cc", hot_gy, volume=hot_cc, volume_unit="cc")
        if not is_whole:
            return
        if not is_body:
            yield self._upper("Dmean", self.dvh.mean_gy, metric="mean")
        percents = np.linspace(0, 100, _STEPS + 1) - _VOLUME_SLACK_PERCENT
        curve_gy = np.array([self.dvh.dose_gy(one) for one in percents]) + _SLACK * self.top_gy
        curve_gy[0] += _FREE_TIP * self.top_gy
        yield Goal(
            text=f"{self.name} DVH (previous dose)",
            roi=self.name,
            metric="max",
            upper=True,
            dose_gy=float(curve_gy[0]),
            curve_gy=tuple(curve_gy.tolist()),
            nominal=True,
        )

    def _upper(self, figure: str, dose_gy: float, **keys: Any) -> Goal:
        return self._goal(figure, dose_gy + _SLACK * self.top_gy, upper=True, **keys)

    def _goal(self, figure: str, dose_gy: float, *, upper: bool, **keys: Any) -> Goal:
        text = f"{self.name} {figure} {'<=' if upper else '>='} {dose_gy:.3g} Gy (previous dose)"
        keys = {"metric": "dose"} | keys
        return Goal(text=text, roi=self.name, upper=upper, dose_gy=dose_gy, nominal=True, **keys)


def _miss_gy(goal: Goal, dvh: Dvh) -> float:
    if goal.curve_gy:
        return float(above_curve_gy(dvh, goal.curve_gy).max())
    percent = goal.hottest_percent(dvh.volume_cc)
    found_gy = dvh.mean_gy if goal.metric == "mean" else dvh.dose_gy(percent)
    return (found_gy - goal.dose_gy) * (1 if goal.upper else -1)
