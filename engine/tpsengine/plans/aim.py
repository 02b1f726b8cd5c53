"""Where a beam of either kind comes from."""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray, Vector
from tpsengine.geometry.frames import beam_axes
from tpsengine.machines.ions.model import RangeShifter


@dataclass(frozen=True)
class ShifterSetting:
    """A range shifter in the beam."""

    shifter: RangeShifter
    distance_mm: float  # from the isocentre to its downstream face


@dataclass(frozen=True)
class Aim:
    """Where a beam comes from, and what it passes on the way to the patient."""

    gantry_deg: float
    couch_deg: float
    isocenter_mm: Vector
    patient_position: str
    shifter: ShifterSetting | None = None
    half_turned: bool = False  # only within a solver: the spot axes are -X and -Y
    rotation: tuple[Vector, Vector, Vector] | None = None  # from the plan's axes to a repeat CT's

    def axes(self) -> FloatArray:
        """As `beam_axes`, in the coordinates of the patient that the beam meets."""
        axes = beam_axes(self.gantry_deg, self.couch_deg, self.patient_position)
        return axes if self.rotation is None else axes @ np.transpose(self.rotation)
