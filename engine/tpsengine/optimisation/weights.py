"""Optimising the weights of a fixed set of spots against the final dose."""

from collections.abc import Callable

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.dose.monte_carlo.matrix import Matrix
from tpsengine.dose.pencil_beam.tanks import Tanks
from tpsengine.methods.problem import IonProblem
from tpsengine.optimisation.cost import cost_and_slopes, stiffness, wanted_dose
from tpsengine.optimisation.descent import equalising_scales, minimise
from tpsengine.optimisation.sampling import sample_rows

_PROBES = 24


class WeightOptimiser:
    """Descends on a fast operator over sampled voxels. `review` keeps both honest."""

    def __init__(self, problem: IonProblem, beamlets: Tanks | Matrix) -> None:
        self._problem, self._beamlets = problem, beamlets
        self._count, self._scenarios = len(beamlets.reached), len(problem.scenarios)
        self._everywhere = beamlets.on_rows(np.arange(self._count))
        self._sparse = problem.engine.patient.thinned()
        self._correction: FloatArray = np.zeros(self._count, np.float32)
        self._scales: FloatArray | None = None

    def start(self) -> FloatArray:
        """Weights that give the targets about the dose they want."""
        wanted = np.tile(wanted_dose(self._problem.objectives, self._count), self._scenarios)
        volumes = np.sign(wanted)
        coverage = self._everywhere.adjoint(volumes)
        metersets = (coverage > 0).astype(np.float64)
        # Each pass scales a spot by how short of dose its voxels are, as in deconvolution.
        for _ in range(8):
            dose = self._everywhere.forward(metersets)
            shortfall = volumes * wanted / np.maximum(dose, 0.05 * dose.max())
            metersets *= np.maximum(self._everywhere.adjoint(shortfall), 0) / np.maximum(
                coverage, 1e-3 * coverage.max()
            )
        return metersets

    def review(self, metersets: FloatArray, final: FloatArray | None = None) -> None:
        """Choose the voxels afresh from all of them, and realign with any `final` nominal dose."""
        doses = self._everywhere.forward(metersets).reshape(self._scenarios, -1)
        if final is not None:
            self._correction = final - doses[0]
        hottest, reached = doses.max(axis=0) + self._correction, self._beamlets.reached
        self._sample = sample_rows(self._problem.objectives, hottest, self._sparse, reached)
        self._influence = self._beamlets.on_rows(self._sample.rows)

    def descend(
        self,
        metersets: FloatArray,
        lower: FloatArray,
        movable: BoolArray,
        iterations: int,
        tolerance: float,
        on_iteration: Callable[[float], None],
    ) -> FloatArray:
        """Improve the movable weights. Call `review` first."""
        if self._scales is None:
            self._scales = self._equalising_scales()
        scales, correction = (
            self._scales,
            np.tile(self._correction[self._sample.rows], self._scenarios),
        )

        def evaluate(scaled: FloatArray) -> tuple[float, Callable[[], FloatArray]]:
            dose = self._influence.forward(scaled * scales) + correction
            cost, slopes = cost_and_slopes(self._sample.objectives, dose, self._scenarios)
            return cost, lambda: self._influence.adjoint(slopes) * scales

        scaled = minimise(
            evaluate,
            metersets / scales,
            lower / scales,
            movable,
            iterations,
            tolerance,
            on_iteration,
        )
        return np.maximum(scaled * scales, lower)

    def _equalising_scales(self) -> FloatArray:
        """From random probes of the operator."""
        stiff = np.tile(stiffness(self._sample.objectives, len(self._sample.rows)), self._scenarios)
        random = np.random.default_rng(self._problem.seed)
        probes = (np.sqrt(stiff) * random.choice([-1, 1], len(stiff)) for _ in range(_PROBES))
        diagonal = np.mean([self._influence.adjoint(probe) ** 2 for probe in probes], axis=0)
        return equalising_scales(diagonal)
