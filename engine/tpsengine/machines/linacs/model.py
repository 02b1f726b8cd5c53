"""A photon machine: its pencil beam in water, and its collimator."""

from dataclasses import dataclass, field

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.machines.particles import PHOTON, Particle

COMPONENTS = 3
DEPTH_STEP_MM = 0.5
DEPTHS_MM = np.arange(0, 1000, DEPTH_STEP_MM)
REFERENCE_FIELD_MM, REFERENCE_GY_PER_MU = 100.0, 0.01


def _leaf_edges_mm() -> FloatArray:
    return np.cumsum([-200.0, *[10.0] * 10, *[5.0] * 40, *[10.0] * 10])


@dataclass(frozen=True, eq=False)
class Collimator:
    """Jaws on both axes, and leaves that travel along X and may interdigitate.

    All is projected to the isocentre plane, and is symmetric about the axis.
    """

    leaf_edges_mm: FloatArray = field(default_factory=_leaf_edges_mm)
    half_field_mm: float = 200.0
    overtravel_mm: float = 150.0  # how far a leaf can pass the axis
    jaw_overtravel_mm: tuple[float, float] = (20.0, 100.0)
    least_gap_mm: float = 2.0  # of a pair that is open
    transmission: float = 0.015  # of the leaves. The jaws let nothing through.


@dataclass(frozen=True, eq=False)
class Linac:
    """Its dose is a sum of components, each a depth dose times the fluence blurred by Gaussians.

    That is the decomposition of Bortfeld, Schlegel and Rhein, "Decomposition of pencil beam kernels
    for fast dose calculations in three-dimensional treatment planning".
    """

    name: str
    energy_mv: float
    source_distance_mm: float
    depth_doses: FloatArray  # (DEPTHS_MM, COMPONENTS), Gy for 1 MU at the isocentre's distance
    sigmas_mm: FloatArray  # at the isocentre plane, penumbra included
    skin_distances_mm: FloatArray  # rising, from the source
    weights: FloatArray  # (skin distances, sigmas, COMPONENTS)
    assumptions: tuple[str, ...] = ()
    collimator: Collimator = field(default_factory=Collimator)
    mu_per_min: float = 600.0
    leaf_mm_per_s: float = 25.0
    gantry_deg_per_s: float = 6.0
    particle: Particle = PHOTON

    def weights_at(self, skin_distance_mm: float) -> FloatArray:
        return np.asarray(self.weights[np.abs(self.skin_distances_mm - skin_distance_mm).argmin()])

    def axis_gy_per_mu(self, side_mm: float) -> FloatArray:
        """At DEPTHS_MM in water whose surface is at the isocentre, under a square field."""
        from scipy.special import erf

        within = erf(side_mm / np.sqrt(8) / self.sigmas_mm) ** 2
        dose = self.depth_doses @ (within @ self.weights_at(self.source_distance_mm))
        return np.asarray(dose / (1 + DEPTHS_MM / self.source_distance_mm) ** 2)
