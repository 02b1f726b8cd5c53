"""Set-up and range errors."""

from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import Vector
from tpsengine.geometry.grid import vector
from tpsengine.plans.kinds import AnyPlan


@dataclass(frozen=True)
class Scenario:
    """The same error in every fraction and for every beam."""

    shift_mm: Vector = (0.0, 0.0, 0.0)  # of the patient, in patient coordinates
    range_percent: float = 0.0  # by which the patient's stopping powers are lower than planned

    @property
    def power_scale(self) -> float:
        return 1 - self.range_percent / 100


NOMINAL = (Scenario(),)


def scenarios_of(setup_mm: float, range_percent: float) -> tuple[Scenario, ...]:
    """No shift and one each way along each axis, times three ranges. The nominal one is first."""
    shifts = [np.zeros(3), *(sign * setup_mm * axis for axis in np.eye(3) for sign in (1, -1))]
    errors = 0.0, range_percent, 0.0 - range_percent
    found = (Scenario(vector(shift + 0.0), error) for shift in shifts for error in errors)
    return tuple(dict.fromkeys(found))


def shifted(plan: AnyPlan, shift_mm: Vector) -> AnyPlan:
    """As it meets a patient who lies off by so much."""
    beams = (
        replace(
            one,
            aim=replace(one.aim, isocenter_mm=vector(np.subtract(one.aim.isocenter_mm, shift_mm))),
        )
        for one in plan.beams
    )
    return replace(plan, beams=tuple(beams))
