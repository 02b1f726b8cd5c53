"""What set-up and range errors do to a beam's view of the patient."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from tpsengine.arrays import IntArray
from tpsengine.dose.pencil_beam.view import View
from tpsengine.dose.scenarios import Scenario
from tpsengine.geometry.frames import BeamFrame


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
