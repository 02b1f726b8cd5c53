"""A photon plan of static segments, as a linac delivers it."""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.plans.aim import Aim

MOST_SEGMENTS = 5000


@dataclass(frozen=True, eq=False)
class Segment:
    """Positions are at the isocentre plane, in the collimator's axes."""

    leaves_mm: FloatArray  # (2, pairs): the bank at -X, and that at +X
    jaws_mm: FloatArray  # (2, 2): X1 and X2, Y1 and Y2
    mu: float  # for one fraction


@dataclass(frozen=True, eq=False)
class PhotonBeam:
    aim: Aim
    leaf_edges_mm: FloatArray  # rising along Y
    segments: tuple[Segment, ...]
    collimator_deg: float = 0.0

    @property
    def mu(self) -> float:
        return sum(segment.mu for segment in self.segments)

    def openings_mm(self, segment: Segment) -> FloatArray:
        """(n, 4): x0, x1, y0 and y1 of each pair's opening between the jaws."""
        x = np.clip(segment.leaves_mm, *segment.jaws_mm[0])
        y = np.clip(self.leaf_edges_mm, *segment.jaws_mm[1])
        is_open = (x[1] > x[0]) & (np.diff(y) > 0)
        return np.asarray(np.column_stack([*x, y[:-1], y[1:]])[is_open])

    def area_cm2(self, segment: Segment) -> float:
        x0, x1, y0, y1 = self.openings_mm(segment).T
        return float((x1 - x0) @ (y1 - y0)) / 100

    def rectangles(self, transmission: float) -> tuple[FloatArray, FloatArray]:
        """As `openings_mm`, with the MU of each. Together they are the beam's fluence."""
        corners, mu = [], []
        for segment in self.segments:
            corners += [own := self.openings_mm(segment), segment.jaws_mm.reshape(1, 4)]
            mu += [(1 - transmission) * segment.mu] * len(own) + [transmission * segment.mu]
        return np.concatenate(corners), np.array(mu)


@dataclass(frozen=True, eq=False)
class PhotonPlan:
    beams: tuple[PhotonBeam, ...]
    fractions: int
