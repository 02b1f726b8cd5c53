"""Intensity-modulated therapy from fixed beams."""

from functools import partial

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.delivery.least_mu import least_meterset, meet_least_mu, require_spots
from tpsengine.delivery.scan_path import in_delivery_order
from tpsengine.dose.influence import Candidates, tank_bytes
from tpsengine.memory import require_memory
from tpsengine.plan import Plan, limit_spots
from tpsengine.progress import Progress
from tpsengine.solvers.aiming import aim_beams, target_voxels
from tpsengine.solvers.placement import place_spots
from tpsengine.solvers.problem import Problem, Solution
from tpsengine.solvers.weights import WeightOptimiser

# For each round: its share of the iterations, and whether the final dose is computed before it.
_ROUNDS = ((0.05, False), (0.15, False), (0.4, True), (0.2, False))
_REPAIR_SHARE, _REPAIRS = 0.2, 4
_TOLERANCE = 2e-3


def solve(problem: Problem, progress: Progress, iterations: int) -> Solution:
    """Place the spots, optimise their weights, and make them deliverable."""
    progress("Placing spots", 0.0)
    candidates, assumptions = _candidates(problem)
    progress("Tracing beams", 0.0)
    optimiser = WeightOptimiser(problem, candidates)
    costs: list[float] = []

    def on_iteration(cost: float) -> None:
        costs.append(cost)
        progress("Optimising", min(len(costs) / iterations, 1.0))

    def descend(
        start: FloatArray, lower: FloatArray, movable: BoolArray, share: float
    ) -> FloatArray:
        budget = max(round(share * iterations), 1)
        return optimiser.descend(start, lower, movable, budget, _TOLERANCE, on_iteration)

    progress("Optimising", 0.0)
    metersets = optimiser.start()
    for share, exact in _ROUNDS:
        optimiser.review(metersets, exact=exact)
        metersets = descend(
            metersets, np.zeros(len(metersets)), np.ones(len(metersets), bool), share
        )
    optimiser.review(metersets, exact=True)
    least = least_meterset(metersets, problem.spots.min_mu)
    metersets = meet_least_mu(
        metersets, least, _REPAIRS, partial(descend, share=_REPAIR_SHARE / _REPAIRS)
    )

    require_spots(metersets, problem.spots.min_mu)
    beams = optimiser.plan(metersets).beams
    assumptions += [
        f"Beam {number} was left out, since the optimiser gave it no spot."
        for number, beam in enumerate(beams, 1)
        if not beam.layers
    ]
    plan = Plan(tuple(in_delivery_order(beam) for beam in beams if beam.layers), problem.fractions)
    return Solution(plan, {"iterations": len(costs)}, tuple(assumptions), costs=tuple(costs))


def _candidates(problem: Problem) -> tuple[list[Candidates], list[str]]:
    engine = problem.engine
    beams, assumptions = aim_beams(engine, problem.beams, target_voxels(problem.objectives))
    voxel_mm = max(engine.patient.grid.spacing_mm)
    candidates = [place_spots(engine.machine, beam, problem.spots, voxel_mm) for beam in beams]
    limit_spots(sum(c.count for c in candidates), "Raise the spot spacings, or use fewer beams.")
    require_memory(
        sum(tank_bytes(engine, c) for c in candidates),
        f"Optimising {sum(c.count for c in candidates):,} spots on a grid of {voxel_mm:g} mm",
        "Raise grid_mm or the spot spacings, or use fewer beams.",
    )
    return candidates, assumptions
