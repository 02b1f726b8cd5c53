"""Where a beam of either kind comes from."""

from dataclasses import dataclass

from tpsengine.arrays import Vector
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
