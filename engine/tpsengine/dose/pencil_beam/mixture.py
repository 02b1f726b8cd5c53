"""A spot's many Gaussians along a beam's usual path, and a few fixed ones that stand for them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.dose.pencil_beam.profile import Profile
from tpsengine.machines.ions.bragg import STEP_MM


@dataclass(frozen=True, eq=False)
class Mixture:
    dose_gy_mm2: FloatArray  # (depths,)
    weights: FloatArray  # (Gaussians in air, depths, core and halos)
    variances_mm2: FloatArray  # the same
    core_span_mm2: tuple[float, float]  # the least and greatest variance of the main core

    @classmethod
    def along(cls, profile: Profile, depths: FloatArray, path: Sequence[FloatArray]) -> "Mixture":
        """`path` is from `usual_path`."""
        z, lever, wide_lever, scale, *metal = path
        table_depths = STEP_MM * np.arange(len(profile.dose_gy_mm2))
        at = np.minimum(np.rint(depths / STEP_MM).astype(int), len(table_depths) - 1)
        cores = np.maximum(profile.air_variance_mm2(z), 0.25) + lever * profile.scatter_mm2[at]
        if metal:
            cores += profile.metal_variance_mm2(np.array(metal))
        variances = (cores[:, :, None] + wide_lever[:, None] * profile.halo_mm2[at]) * scale[
            :, None
        ]
        reached = variances[0, depths <= profile.end_mm, 0]
        return cls(
            np.interp(depths, table_depths, profile.dose_gy_mm2),
            profile.air_weights[:, None, None] * profile.weights[at],
            variances,
            (reached.min(), reached.max()),
        )

    def shares(self, bases_mm2: FloatArray, widest_mm: float) -> FloatArray:
        """(bases, depths), by least squares on the Fourier transform.

        They hold for any field whose radius is at most about `widest_mm`.
        """
        k2 = np.geomspace(1 / widest_mm**2, 9 / bases_mm2[0], 24)
        spectra = np.exp(-0.5 * self.variances_mm2[..., None] * k2)
        wanted = np.einsum("gdp,gdpk->kd", self.weights, spectra)
        basis = np.exp(-0.5 * np.outer(k2, bases_mm2))
        normal = basis.T @ basis + 1e-5 * np.eye(len(bases_mm2))
        return np.asarray(np.linalg.solve(normal, basis.T @ wanted))
