"""Where the objectives ask for dose, and whether a beam can get there."""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import BoolArray, IntArray
from tpsengine.errors import InputError
from tpsengine.optimisation.objectives import Objective
from tpsengine.patient.model import Patient

MAY_BE_MISSED = 0.02  # of the target, by all beams together


class OutOfReachError(InputError):
    """A direction from which this machine cannot treat the target."""


def target_voxels(objectives: Sequence[Objective]) -> IntArray:
    return np.unique(np.concatenate([one.voxels for one in objectives if one.wants_dose]))


def near_target(patient: Patient, objectives: Sequence[Objective], mm: float) -> BoolArray:
    from scipy.spatial import KDTree

    centres = patient.centres_mm
    target = centres[target_voxels(objectives)]
    near = ((centres > target.min(axis=0) - mm) & (centres < target.max(axis=0) + mm)).all(axis=1)
    near[near] = np.isfinite(KDTree(target).query(centres[near], distance_upper_bound=mm)[0])
    return np.asarray(near)
