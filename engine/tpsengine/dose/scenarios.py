"""Set-up and range errors, and what they do to a beam's view of the patient."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from tpsengine.arrays import IntArray, Vector
from tpsengine.dose.pencil_beam.view import View
from tpsengine.geometry.frames import BeamFrame
from tpsengine.geometry.grid import vector
from tpsengine.plans.ions import IonPlan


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


def shifted(plan: IonPlan, shift_mm: Vector) -> IonPlan:
    """As it meets a patient who lies off by so much."""
    beams = []
    for beam in plan.beams:
        isocenter = vector(np.subtract(beam.aim.isocenter_mm, shift_mm))
        beams.append(replace(beam, aim=replace(beam.aim, isocenter_mm=isocenter)))
    return replace(plan, beams=tuple(beams))


def erred(view: View, frame: BeamFrame, scenarios: Sequence[Scenario], which: IntArray) -> View:
    """With each voxel in the scenario that `which` gives it, and nothing traced anew.

    A voxel keeps the tissue upstream of it. That leaves out only that its ray tilts by the shift
    over the source's distance, which is about a thousandth.
    """
    shifts = (frame.axes @ np.array([one.shift_mm for one in scenarios]).T).astype(np.float32)
    scales = np.array([one.power_scale for one in scenarios], np.float32)[which]
    fan = view.fan_mm + shifts[:, which]
    for axis, distance in enumerate(frame.source_distances_mm):
        fan[axis] += view.fan_mm[axis] * view.fan_mm[2] / distance
        fan[axis] /= 1 + fan[2] / distance
    depths, lever = view.depths_mm * scales, view.lever / scales**2
    return View(view.voxels, fan, depths, view.share, lever, view.metal * scales)


def stacked(views: Sequence[View], voxel_count: int) -> View:
    """One view of several scenarios, in which each has the next `voxel_count` numbers."""
    views = [replace(one, voxels=one.voxels + n * voxel_count) for n, one in enumerate(views)]
    return View(
        *(np.concatenate([getattr(v, f.name) for v in views], axis=-1) for f in fields(View))
    )
