"""A scanned ion plan, as a machine delivers it."""

from dataclasses import dataclass

from tpsengine.arrays import FloatArray, Vector
from tpsengine.errors import TooLargeError
from tpsengine.machines.model import RangeShifter

MOST_SPOTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Layer:
    """The spots that one beam delivers at one energy."""

    energy_mev: float
    positions_mm: FloatArray  # (n, 2), at the isocentre plane, IEC gantry axes
    metersets: FloatArray  # (n,), MU for one fraction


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


@dataclass(frozen=True, eq=False)
class Beam:
    """Layers that share one aim, in the order of delivery."""

    aim: Aim
    layers: tuple[Layer, ...]


@dataclass(frozen=True)
class Arc:
    """Beams of a plan that are delivered in one turn of the gantry."""

    beams: range
    clockwise: bool  # with rising angle


@dataclass(frozen=True, eq=False)
class Plan:
    """The beams of one fraction, and how often it is given."""

    beams: tuple[Beam, ...]
    fractions: int
    arcs: tuple[Arc, ...] = ()


def limit_spots(count: int, advice: str) -> None:
    if count > MOST_SPOTS:
        raise TooLargeError(
            f"There would be {count:,} spots, and the limit is {MOST_SPOTS:,}. {advice}"
        )
