"""The built-in linac. It is plausible, and commissioned nowhere."""

from functools import cache

import numpy as np

from tpsengine.machines.linacs.model import (
    DEPTHS_MM,
    REFERENCE_FIELD_MM,
    REFERENCE_GY_PER_MU,
    Linac,
)


@cache
def generic_linac() -> Linac:
    """6 MV, with an ideally flat beam. docs/photons.md says what its figures were fitted to."""
    attenuated = np.exp(-0.0052 * DEPTHS_MM)
    primary = attenuated * (1 - 0.75 * np.exp(-0.221 * DEPTHS_MM))
    once_scattered = 0.0022 * DEPTHS_MM * attenuated
    far_scattered = 0.00231 * DEPTHS_MM * np.exp(-0.00843 * DEPTHS_MM)
    # The primary has the source's penumbra, the electrons' reach, and scatter from the head.
    weights = [[0.85, 0, 0], [0.07, 0, 0], [0, 0.632, 0], [0.06, 0.368, 0], [0.02, 0, 1]]
    linac = Linac(
        name="generic",
        energy_mv=6.0,
        source_distance_mm=1000.0,
        depth_doses=np.column_stack([primary, once_scattered, far_scattered]),
        sigmas_mm=np.array([2.0, 5, 13, 35, 90]),
        skin_distances_mm=np.array([1000.0]),
        weights=np.array([weights]),
        assumptions=("The built-in machine is a model. It is not commissioned.",),
    )
    linac.depth_doses[:] *= REFERENCE_GY_PER_MU / linac.axis_gy_per_mu(REFERENCE_FIELD_MM).max()
    return linac
