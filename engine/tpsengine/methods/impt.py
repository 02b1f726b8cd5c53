"""Intensity-modulated therapy from fixed beams."""

from dataclasses import dataclass
from functools import partial

from tpsengine.arrays import FloatArray
from tpsengine.dose.monte_carlo.matrix import Matrix
from tpsengine.dose.pencil_beam.tanks import Tanks
from tpsengine.methods.method import Solution
from tpsengine.methods.problem import IonProblem
from tpsengine.methods.spots.lattice import deliverable, for_simulation, lay_spots, plan_of
from tpsengine.optimisation.minimum_mu import minimum_meterset
from tpsengine.optimisation.operators import Beamlets, Operator, probed_scales
from tpsengine.optimisation.sampling import in_any
from tpsengine.optimisation.weights import CostLog, Round, WeightOptimiser
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import IonPlan
from tpsengine.progress import Progress

# For each round: its share of the iterations, and whether the final dose is computed before it.
_ROUNDS = ((0.05, False), (0.15, False), (0.4, True), (0.2, False))
_REPAIR_SHARE, _REPAIRS = 0.2, 4
_TOLERANCE = 2e-3
_FOR_MATRIX = 3  # a purpose of protons


@dataclass(frozen=True)
class Impt:
    iterations: int
    protons_per_spot: int | None = None  # of a Monte Carlo matrix, in place of the pencil beam

    def solve(self, problem: IonProblem, progress: Progress) -> Solution[IonPlan]:
        progress("Placing spots", 0.0)
        candidates, assumptions = lay_spots(problem)
        progress("Tracing beams", 0.0)
        log = CostLog(progress, self.iterations)

        def final_gy(metersets: FloatArray) -> FloatArray:
            plan = plan_of(problem, candidates, metersets)
            return problem.review_engine.final(plan, log.report).dose_gy * problem.rbe

        optimiser = WeightOptimiser(
            self._beamlets(problem, candidates, progress),
            problem.objectives,
            log,
            None if self.protons_per_spot else final_gy,
            len(problem.scenarios),
            tolerance=_TOLERANCE,
        )
        log.report()
        rounds = [Round(self._iterations(share), exact) for share, exact in _ROUNDS]
        metersets = optimiser.improve(optimiser.start(), rounds)
        minimum_mu = minimum_meterset(metersets, problem.spots.min_mu)
        metersets = optimiser.deliverable(
            metersets, minimum_mu, _REPAIRS, self._iterations(_REPAIR_SHARE / _REPAIRS)
        )
        plan, notes = deliverable(problem, candidates, metersets)
        figures: dict[str, object] = {
            "iterations": len(log.costs),
            "candidate_spots": len(metersets),
        }
        return Solution(plan, figures, (*assumptions, *notes), costs=tuple(log.costs))

    def _iterations(self, share: float) -> int:
        return max(round(share * self.iterations), 1)

    def _beamlets(
        self, problem: IonProblem, candidates: list[Candidates], progress: Progress
    ) -> Beamlets[Operator]:
        voxels = problem.patient.voxels
        doses: Tanks | Matrix
        if self.protons_per_spot:
            spots, keys = for_simulation(problem, candidates), (problem.seed, _FOR_MATRIX)
            kept = in_any(problem.objectives, len(voxels))
            doses = Matrix(
                spots, voxels, kept, self.protons_per_spot, problem.gy_scale, keys, progress
            )
        else:
            doses = Tanks(problem.engine, candidates, problem.gy_scale, problem.scenarios)
        scales = partial(probed_scales, seed=problem.seed)
        return Beamlets(
            doses.on_rows, len(voxels), scales, problem.patient.thinned(), doses.reached
        )
