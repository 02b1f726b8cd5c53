"""A scanned ion plan, as a machine delivers it."""

from dataclasses import dataclass

from tpsengine.arrays import FloatArray
from tpsengine.errors import TooLargeError
from tpsengine.plans.aim import Aim

MOST_SPOTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Layer:
    """The spots that one beam delivers at one energy."""

    energy_mev: float
    positions_mm: FloatArray  # (n, 2), at the isocentre plane, IEC gantry axes
    metersets: FloatArray  # (n,), MU for one fraction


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
class IonPlan:
    """The beams of one fraction, and how often it is given."""

    beams: tuple[Beam, ...]
    fractions: int
    arcs: tuple[Arc, ...] = ()


def limit_spots(count: int, advice: str) -> None:
    if count > MOST_SPOTS:
        raise TooLargeError(
            f"There would be {count:,} spots, and the limit is {MOST_SPOTS:,}. {advice}"
        )
