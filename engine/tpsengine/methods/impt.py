"""Intensity-modulated therapy from fixed beams."""

from functools import partial

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.dose.final import FinalDose
from tpsengine.dose.monte_carlo.matrix import Matrix
from tpsengine.dose.monte_carlo.simulation import Effort
from tpsengine.dose.pencil_beam.tanks import Tanks
from tpsengine.methods.problem import IonProblem, Solution
from tpsengine.methods.spots.lattice import deliverable, for_simulation, lay_spots, plan_of
from tpsengine.optimisation.minimum_mu import meet_minimum_mu, minimum_meterset
from tpsengine.optimisation.weights import WeightOptimiser
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import IonPlan
from tpsengine.progress import Progress

# For each round: its share of the iterations, and whether the final dose is computed before it.
_ROUNDS = ((0.05, False), (0.15, False), (0.4, True), (0.2, False))
_REPAIR_SHARE, _REPAIRS = 0.2, 4
_TOLERANCE = 2e-3
_REVIEW_UNCERTAINTY = 0.02  # spots are too wide to follow the noise of single voxels
_FOR_REVIEWS, _FOR_MATRIX = 1, 3  # purposes of protons


def solve(
    problem: IonProblem, progress: Progress, iterations: int, protons_per_spot: int | None = None
) -> Solution[IonPlan]:
    """Place the spots, optimise their weights, and make them deliverable."""
    progress("Placing spots", 0.0)
    candidates, assumptions = lay_spots(problem)
    progress("Tracing beams", 0.0)
    optimiser = WeightOptimiser(problem, _beamlets(problem, candidates, protons_per_spot, progress))
    costs: list[float] = []

    def on_iteration(cost: float) -> None:
        costs.append(cost)
        progress("Optimising", min(len(costs) / iterations, 1.0))

    def descend(
        start: FloatArray, lower: FloatArray, movable: BoolArray, share: float
    ) -> FloatArray:
        budget = max(round(share * iterations), 1)
        return optimiser.descend(start, lower, movable, budget, _TOLERANCE, on_iteration)

    def final(metersets: FloatArray) -> FloatArray | None:
        if protons_per_spot or not metersets.any():
            return None
        effort = Effort(None, _REVIEW_UNCERTAINTY, problem.seed, _FOR_REVIEWS)
        plan, engines = plan_of(problem, candidates, metersets), [problem.engine] * len(candidates)
        dose = FinalDose(engines, plan, effort if problem.simulated else None)
        return (
            dose.nominal(lambda *_: progress("Optimising", min(len(costs) / iterations, 1)))[0]
            * problem.rbe
        )

    progress("Optimising", 0.0)
    metersets = optimiser.start()
    for share, exact in _ROUNDS:
        optimiser.review(metersets, final(metersets) if exact else None)
        metersets = descend(
            metersets, np.zeros(len(metersets)), np.ones(len(metersets), bool), share
        )
    optimiser.review(metersets, final(metersets))
    least = minimum_meterset(metersets, problem.spots.min_mu)
    metersets = meet_minimum_mu(
        metersets, least, _REPAIRS, partial(descend, share=_REPAIR_SHARE / _REPAIRS)
    )
    plan, notes = deliverable(problem, candidates, metersets)
    figures: dict[str, object] = {"iterations": len(costs), "candidate_spots": len(metersets)}
    return Solution(plan, figures, (*assumptions, *notes), costs=tuple(costs))


def _beamlets(
    problem: IonProblem,
    candidates: list[Candidates],
    protons_per_spot: int | None,
    progress: Progress,
) -> Tanks | Matrix:
    voxels, gy_scale = problem.engine.patient.voxels, problem.fractions * problem.rbe
    if not protons_per_spot:
        return Tanks(problem.engine, candidates, gy_scale, problem.scenarios)
    kept = np.zeros(len(voxels), bool)
    for objective in problem.objectives:
        kept[objective.voxels] = True
    spots, keys = for_simulation(problem, candidates), (problem.seed, _FOR_MATRIX)
    return Matrix(spots, voxels, kept, protons_per_spot, gy_scale, keys, progress)
