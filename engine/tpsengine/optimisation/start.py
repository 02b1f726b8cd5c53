"""Weights to start from."""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.optimisation.operators import Operator


def even_weights(
    operator: Operator, wanted_gy: FloatArray, passes: int, background_gy: FloatArray | float = 0.0
) -> FloatArray:
    """They give about the wanted dose, in the rows that want any.

    Each pass scales a weight by how short of dose its rows are, as in deconvolution.
    """
    coverage = operator.adjoint(np.sign(wanted_gy))
    weights = (coverage > 0).astype(np.float64)
    for _ in range(passes):
        dose = operator.forward(weights) + background_gy
        shortfall = operator.adjoint(wanted_gy / np.maximum(dose, 0.05 * dose.max()))
        weights *= np.maximum(shortfall, 0) / np.maximum(coverage, 1e-3 * coverage.max())
    return weights
