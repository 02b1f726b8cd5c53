"""The metersets and leaf positions of all segments go to the optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.photons.fluence import Bixels
from tpsengine.methods.imrt.apertures import Apertures, Leaves, Limits
from tpsengine.methods.imrt.fluences import projection_of
from tpsengine.methods.problem import PhotonProblem
from tpsengine.optimisation.operators import Beamlets
from tpsengine.optimisation.weights import Bounds, Watch, WeightOptimiser
from tpsengine.parallel import each
from tpsengine.plans.photons import PhotonPlan

_RAGGEDNESS = 0.15  # its share of the cost, for a smoothing of 1


def plan_of(problem: PhotonProblem, beams: Sequence[Apertures]) -> PhotonPlan:
    collimator = problem.engine.machine.collimator
    return PhotonPlan(tuple(beam.beam(collimator) for beam in beams), problem.fractions)


def refine(
    problem: PhotonProblem,
    beams: Sequence[Apertures],
    limits: Limits,
    smoothing: float,
    budgets: Sequence[int],
    watch: Watch,
) -> list[Apertures]:
    """In a round of iterations for each budget. No segment gets under the minimum MU or area."""
    for done, iterations in enumerate(budgets, 1):
        variables = _Variables(
            problem, [Leaves(one, limits, done == len(budgets)) for one in beams]
        )
        beams = variables.refined(smoothing, iterations, watch)
    return list(beams)


@dataclass(frozen=True, eq=False)
class _Variables:
    """Those of all beams, one after another."""

    problem: PhotonProblem
    beams: Sequence[Leaves]

    def refined(self, smoothing: float, iterations: int, watch: Watch) -> list[Apertures]:
        patient, start = self.problem.patient, np.concatenate([one.start for one in self.beams])
        beamlets = Beamlets(self._on_rows, len(patient.voxels), _Dose.scales, patient.thinned())
        optimiser = WeightOptimiser(beamlets, self.problem.objectives, watch, self._final_gy)
        optimiser.review(start)
        # Segments that are smooth already may still change.
        ragged = max(self._raggedness(start, 1.0)[0], sum(one.total_mu for one in self.beams))
        price = _RAGGEDNESS * smoothing * optimiser.cost(start) / ragged
        optimiser.penalty = lambda values: self._raggedness(values, price)
        lower, movable = zip(*((one.lower, one.movable) for one in self.beams), strict=True)
        bounds = Bounds(np.concatenate(lower), np.concatenate(movable))
        return self._apertures(optimiser.descend(start, iterations, bounds))

    def split(self, values: FloatArray) -> list[tuple[Leaves, FloatArray]]:
        splits = np.cumsum([len(beam.start) for beam in self.beams])[:-1]
        return list(zip(self.beams, np.split(values, splits), strict=True))

    def _apertures(self, values: FloatArray) -> list[Apertures]:
        return [beam.apertures(own) for beam, own in self.split(values)]

    def _final_gy(self, values: FloatArray) -> FloatArray:
        plan = plan_of(self.problem, self._apertures(values))
        return self.problem.final_engine.final(plan).dose_gy * self.problem.rbe

    def _raggedness(self, values: FloatArray, price: float) -> tuple[float, FloatArray]:
        lengths, pulls = zip(
            *(beam.raggedness(own) for beam, own in self.split(values)), strict=True
        )
        return price * sum(lengths), price * np.concatenate(pulls)

    def _on_rows(self, rows: IntArray) -> "_Dose":
        bixels = {
            one: Bixels(projection_of(self.problem, one.lattice, rows), *one.edges_mm)
            for one in self.beams
        }
        return _Dose(self, bixels)


class _Dose:
    """A dose operator that is not linear."""

    def __init__(self, variables: _Variables, bixels: dict[Leaves, Bixels]) -> None:
        self._variables, self._bixels = variables, bixels
        self._last: list[tuple[Leaves, FloatArray]] = []

    def forward(self, values: FloatArray) -> FloatArray:
        self._last = self._variables.split(values)
        doses = each(lambda p: self._bixels[p[0]].forward(p[0].fluence(p[1])), self._last)
        return np.asarray(np.sum(doses, axis=0))

    def adjoint(self, slopes: FloatArray) -> FloatArray:
        return np.concatenate(
            each(lambda p: p[0].gradient(p[1], self._bixels[p[0]].adjoint(slopes)), self._last)
        )

    def scales(self, stiffness: FloatArray) -> FloatArray:
        return np.concatenate(
            [
                beam.scales(float(stiffness @ bixels.forward(np.ones(beam.shape)) ** 2))
                for beam, bixels in self._bixels.items()
            ]
        )
