"""`previous.dose: add`: the dose that a boost or a second course comes on top of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpsbridge.evaluation.dose_sum import common_grid
from tpsbridge.planning.levels import Level, higher_than
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol.goals import Goal
from tpsbridge.protocol.previous import COURSE, SUM
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.evaluation.given import GivenDose
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.interpolation import resampled
from tpsengine.notes import Caution
from tpsengine.optimisation.objectives import Objective

_WORTH_GIVING = 0.02  # of a level
_BEYOND = 1.1  # of the prescription: a goal that no plan of that dose could meet


@dataclass(frozen=True, eq=False)
class Given:
    whole: GivenDose
    dose_gy: FloatArray  # in the patient's voxels
    shares: Shares
    prescribed: str  # SUM or COURSE: what the prescription and the objectives speak of

    @property
    def is_prescribed(self) -> bool:
        """Whether the prescription includes this dose."""
        return self.prescribed == SUM

    @property
    def max_gy(self) -> float:
        return float(self.dose_gy.max())

    def under(self, objective: Objective) -> Objective:
        """The objective on the sum."""
        return replace(objective, given_gy=self.dose_gy[objective.voxels].astype(np.float64))

    def median_gy(self, name: str, outside: Sequence[Level] = ()) -> float:
        own = whole = self.shares.of(name)
        for level in outside:
            own = np.minimum(own, 1 - self.shares.of(level.name))
        if not len(voxels := np.flatnonzero(own := own if own.any() else whole)):
            return 0.0
        found = np.quantile(self.dose_gy[voxels], 0.5, weights=own[voxels], method="inverted_cdf")
        return float(found)

    def of_course(self, levels: Sequence[Level]) -> list[Level]:
        """What this course is to give each. Those that have had their dose are left out."""
        if not self.is_prescribed:
            return list(levels)
        found = []
        for level in levels:
            left_gy = level.dose_gy - self.median_gy(level.name, higher_than(level, levels))
            if left_gy > _WORTH_GIVING * level.dose_gy:
                found.append(replace(level, dose_gy=round(left_gy, 2)))
            elif level is levels[0]:
                raise InputError(
                    f'"{level.name}" has had {level.dose_gy - left_gy:.1f} Gy, so nothing is left '
                    f"of its prescription of {level.dose_gy:g} Gy. Prescribe the sum, or set "
                    '"previous.prescribed: course" if that dose is for the new course alone.'
                )
        return found

    def open_goals(self, goals: Sequence[Goal]) -> list[Goal]:
        """In the prescription's terms, and without lower goals that need no more dose."""
        found = []
        for goal in goals:
            had_gy = self.median_gy(goal.roi) if goal.wants_dose else 0.0
            if not had_gy or goal.dose_gy - had_gy > _WORTH_GIVING * goal.dose_gy:
                less = replace(goal, dose_gy=goal.dose_gy - had_gy)
                found.append(goal if self.is_prescribed else less)
        return found


def given_dose(
    dose: Volume,
    prescribed: str | None,
    levels: Sequence[Level],
    goals: Sequence[Goal],
    shares: Shares,
) -> tuple[Given, list[str]]:
    """And notes on how the prescription was read."""
    patient, notes = shares.anatomy.patient, list[str]()
    grid = common_grid([dose.grid, patient.grid])
    whole = dose if dose.grid == grid else Volume(grid, resampled(dose, grid, np.nan))
    in_voxels = np.nan_to_num(resampled(dose, patient.grid).ravel()[patient.voxels])
    if not prescribed and (beyond := _beyond_prescription(levels, goals, shares)):
        prescribed = COURSE
        notes.append(
            Caution(
                f'The goal "{beyond.text}" is far above the prescription, so that was taken as the '
                'dose of the new course alone. Confirm it with "previous.prescribed: course".'
            )
        )
    given = Given(GivenDose(whole), in_voxels, shares, prescribed or SUM)
    if not given.is_prescribed and (relative := [one.text for one in goals if one.relative]):
        raise InputError(
            f'The goal "{relative[0]}" is of the sum, and its % would be of the new course alone. '
            "Write its dose in Gy."
        )
    main, had_gy = levels[0], given.median_gy(levels[0].name, higher_than(levels[0], levels))
    left_gy = given.of_course(levels)[0].dose_gy
    notes.append(
        f'"{main.name}" has had a median of {had_gy:.1f} Gy. This course aims at {left_gy:.1f} Gy '
        f"more, and the goals are of the sum. Doses were added as they stand, with no correction "
        "for fraction size or recovery."
    )
    return given, notes


def _beyond_prescription(
    levels: Sequence[Level], goals: Sequence[Goal], shares: Shares
) -> Goal | None:
    """A lower goal on the targets that shows that the prescription cannot be that of the sum."""
    top_gy = max(one.dose_gy for one in levels)
    beyond = (one for one in goals if one.wants_dose and one.dose_gy > _BEYOND * top_gy)
    structures = {one.structure for one in levels}
    return next((one for one in beyond if shares.anatomy.find(one.roi) in structures), None)
