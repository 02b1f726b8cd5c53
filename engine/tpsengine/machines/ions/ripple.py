"""A ripple filter, which widens a Bragg peak that is too sharp to stack."""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.machines.ions.model import DepthData

_SAMPLES = 24  # across half a groove


def filtered(data: DepthData, wet_mm: float) -> DepthData:
    """The mean over a V-shaped groove, from no thickness to `wet_mm`.

    This is (5.3) of Robini, Yang and Zhu, "A stochastic approach to full inverse treatment
    planning for charged-particle therapy", with a straight flank for f.
    """
    assert data.sigma_mm is not None
    assert data.halo_weights is not None
    assert data.halo_sigmas_mm is not None
    depth = data.depth_mm
    shifted = depth + wet_mm * (np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES

    def averaged(column: FloatArray) -> FloatArray:
        return np.asarray(np.interp(shifted, depth, column).mean(axis=0))

    def moved(column: FloatArray) -> FloatArray:
        return np.asarray(np.interp(depth + wet_mm / 2, depth, column))

    dose = averaged(data.dose_gy_mm2)
    halos = np.array([averaged(row * data.dose_gy_mm2) for row in data.halo_weights])
    return DepthData(
        depth_mm=depth,
        dose_gy_mm2=dose,
        sigma_mm=moved(data.sigma_mm),
        halo_weights=halos / np.maximum(dose, 1e-30),
        halo_sigmas_mm=np.array([moved(row) for row in data.halo_sigmas_mm]),
    )
