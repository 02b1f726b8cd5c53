"""Warnings of high dose outside the targets."""

from collections.abc import Iterator, Sequence

import numpy as np

from tpsbridge.planning.levels import Level
from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.margins import distances_mm
from tpsengine.notes import Caution
from tpsengine.patient.model import Patient

_HOT = 1.1  # of a level
_BOOST_REACH_MM = 15.0  # beyond a set-up margin and a penumbra


def about_hot_spot(
    patient: Patient,
    dose_gy: FloatArray,
    targets: Sequence[Shape],
    levels: Sequence[Level],
    prescribed_gy: float,
) -> Iterator[str]:
    """A boost must not hide a hot spot that lies far from it, beside a lower level."""
    hot = _outside(patient, dose_gy > _HOT * prescribed_gy, targets)
    limit = f"{100 * _HOT:.0f} % of the prescription of {prescribed_gy:g} Gy"
    top_gy = max((one.dose_gy for one in levels), default=0.0)
    lower_gy = max((one.dose_gy for one in levels if one.dose_gy < top_gy), default=0.0)
    if lower_gy and not hot.any():
        limit_gy = max(prescribed_gy, _HOT * lower_gy)
        hot = _outside(patient, dose_gy > limit_gy, targets)
        for boost in levels:
            if boost.dose_gy == top_gy and hot.any():
                apart_mm = distances_mm(boost.structure.shape, patient.grid)
                hot &= apart_mm.ravel()[patient.voxels] > _BOOST_REACH_MM
        limit = f"{limit_gy:.4g} Gy, more than {_BOOST_REACH_MM:g} mm from the highest level"
    if hot.any():
        hottest = np.where(hot, dose_gy, 0).argmax()
        x, y, z = patient.centres_mm[hottest]
        yield Caution(
            f"There is a hot spot of {dose_gy[hottest]:.1f} Gy outside the targets, at ({x:.0f}, "
            f"{y:.0f}, {z:.0f}) mm. {hot.sum() * patient.grid.voxel_cc:.3g} cc there get over "
            f"{limit}."
        )


def _outside(patient: Patient, chosen: BoolArray, targets: Sequence[Shape]) -> BoolArray:
    chosen = chosen & patient.inside
    for shape in targets if chosen.any() else ():
        chosen &= rasterise(shape, patient.grid).ravel()[patient.voxels] < 0.5
    return chosen
