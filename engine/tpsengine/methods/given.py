"""Fixed beams as a dose operator on all voxels, and plans from weights found elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.pencil_beam.tanks import Tanks
from tpsengine.methods.fields import together
from tpsengine.methods.imrt.fluences import fields_on
from tpsengine.methods.imrt.method import Imrt
from tpsengine.methods.method import Solution
from tpsengine.methods.problem import IonProblem, PhotonProblem
from tpsengine.methods.spots.lattice import deliverable, lay_spots
from tpsengine.methods.targets import target_voxels
from tpsengine.optimisation.objectives import OWN, Objective
from tpsengine.optimisation.operators import Beamlets, Operator, probed_scales
from tpsengine.optimisation.weights import CostLog, WeightOptimiser
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan
from tpsengine.progress import Progress

_REPAIRS, _REPAIR_ITERATIONS = 4, 25
_MIMICKED = 0.02  # of the maximum dose


class GivenSpots:
    """A weight is a spot's MU in one fraction."""

    def __init__(self, problem: IonProblem) -> None:
        self._problem = problem
        self._candidates, self._notes = lay_spots(problem)
        tanks = Tanks(problem.engine, self._candidates, problem.gy_scale, problem.scenarios[:1])
        scales = partial(probed_scales, seed=problem.seed)
        self._beamlets = Beamlets[Operator](tanks.on_rows, len(problem.patient.voxels), scales)
        self.operator = self._beamlets.everywhere
        self.beams = _beam_of_each([one.count for one in self._candidates])

    def solution(self, metersets: FloatArray, progress: Progress) -> Solution[IonPlan]:
        """Metersets that the machine can deliver stay as they are."""
        problem, notes = self._problem, list(self._notes)
        if light := np.count_nonzero((metersets > 0) & (metersets < problem.spots.min_mu)):
            objectives = _mimicking(problem.objectives, self.operator.forward(metersets))
            log = CostLog(progress, _REPAIRS * _REPAIR_ITERATIONS)
            metersets = WeightOptimiser(self._beamlets, objectives, log).deliverable(
                metersets, problem.spots.min_mu, _REPAIRS, _REPAIR_ITERATIONS
            )
            notes.append(
                f"{light} spots were under the minimum MU of {problem.spots.min_mu:g}. Each was "
                "dropped or raised, and the others were refitted to the same dose."
            )
        plan, left_out = deliverable(problem, self._candidates, metersets)
        return Solution(plan, {"candidate_spots": len(metersets)}, (*notes, *left_out))


class GivenBixels:
    """A weight is a bixel's fluence in one fraction, in MU."""

    def __init__(self, problem: PhotonProblem, method: Imrt, progress: Progress) -> None:
        self._problem, self._method = problem, method
        self._lattices = method.lattices(problem, progress)
        rows = np.arange(len(problem.patient.voxels))
        fields = fields_on(problem, self._lattices, method.smoothing, rows)
        self.operator = together(fields)
        self.beams = _beam_of_each([one.count for one in fields])

    def solution(self, weights: FloatArray, progress: Progress) -> Solution[PhotonPlan]:
        objectives = _mimicking(self._problem.objectives, self.operator.forward(weights))
        solution = self._method.segmented(
            replace(self._problem, objectives=objectives),
            self._lattices,
            self.operator.split(weights),
            CostLog(progress, self._method.iterations),
        )
        note = "The fluences were cut into segments, which were fitted to the fluences' dose."
        return replace(solution, assumptions=(note, *solution.assumptions))


def _beam_of_each(counts: Sequence[int]) -> IntArray:
    return np.repeat(np.arange(len(counts)), counts)


def _mimicking(objectives: Sequence[Objective], dose_gy: FloatArray) -> tuple[Objective, ...]:
    """The mean square difference from a dose, in the targets and in the rest."""
    in_target = np.zeros(len(dose_gy), bool)
    in_target[target_voxels(objectives)] = True
    regions = in_target, ~in_target & (dose_gy > _MIMICKED * dose_gy.max())
    return tuple(
        Objective(
            kind=OWN,
            voxels=voxels,
            volumes=np.full(len(voxels), 1 / len(voxels)),
            dose_gy=0.0,
            weight=1.0,
            own_term=partial(_difference, dose_gy[voxels]),
        )
        for voxels in map(np.flatnonzero, regions)
        if len(voxels)
    )


def _difference(
    wanted_gy: FloatArray, objective: Objective, dose_gy: FloatArray
) -> tuple[float, FloatArray]:
    slope = 2 * objective.volumes * (dose_gy - wanted_gy)
    return float(slope @ (dose_gy - wanted_gy)) / 2, slope
