"""Intensity-modulated therapy from fixed beams."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.biology.quantities import DOSE, LET
from tpsengine.dose.monte_carlo.matrix import Matrix
from tpsengine.dose.pencil_beam.tanks import Tanks
from tpsengine.methods.let_penalty import let_penalty
from tpsengine.methods.method import Solution
from tpsengine.methods.problem import IonProblem
from tpsengine.methods.single_field import single_field_penalty
from tpsengine.methods.spots.carried import carried_metersets
from tpsengine.methods.spots.lattice import deliverable, for_simulation, lay_spots, plan_of
from tpsengine.methods.spots.time_limit import TimeLimit, layer_numbers
from tpsengine.optimisation.minimum_mu import minimum_meterset, require_spots
from tpsengine.optimisation.operators import Beamlets, Operator, Part, probed_scales
from tpsengine.optimisation.pursuit import Pursuit
from tpsengine.optimisation.sampling import in_any
from tpsengine.optimisation.weighted import Weighted, linear_part
from tpsengine.optimisation.weights import (
    CostLog,
    Penalty,
    Round,
    WeightOptimiser,
    keeping_spots,
    together,
)
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import IonPlan
from tpsengine.progress import Progress

# For each round: its share of the iterations, and whether the final dose is computed before it.
_ROUNDS = ((0.05, False), (0.15, False), (0.4, True), (0.2, False))
_REPAIR_SHARE, _REPAIRS = 0.2, 4
# With goals: each of two rounds to start, the advance, each repair, and securing the goals.
_PURSUIT_SHARES = 0.06, 1.4, 0.05, 0.56
_TOLERANCE, _FINISHING_TOLERANCE = 2e-3, 2e-4
_FOR_MATRIX = 3  # a purpose of protons


@dataclass(frozen=True)
class Impt:
    iterations: int
    protons_per_spot: int | None = None  # of a Monte Carlo matrix, in place of the pencil beam
    single_field: bool | None = None

    def solve(self, problem: IonProblem, progress: Progress) -> Solution[IonPlan]:
        progress("Placing spots", 0.0)
        candidates, assumptions = lay_spots(problem)
        progress("Tracing beams", 0.0)
        found = self.weigh(problem, candidates, progress)
        return replace(found, assumptions=(*assumptions, *found.assumptions))

    def weigh(
        self,
        problem: IonProblem,
        candidates: list[Candidates],
        progress: Progress,
        start: FloatArray | None = None,
        limit_s: float = math.inf,
    ) -> Solution[IonPlan]:
        """The plan of these spots, without the layers that there is no time for."""
        log = CostLog(progress, self.iterations * (2 if problem.goals else 1))
        plan_from = partial(plan_of, problem, candidates)

        doses = self._doses(problem, candidates, progress)
        patient = problem.patient

        def scales(operator: Operator, stiffness: FloatArray) -> FloatArray:
            return probed_scales(linear_part(operator), stiffness, problem.seed)

        optimiser = WeightOptimiser(
            Beamlets[Operator](
                partial(weighted_rows, problem, doses),
                len(patient.voxels),
                scales,
                patient.thinned(),
                doses.reached,
            ),
            problem.objectives,
            log,
            None if self.protons_per_spot else _reviewer(problem, plan_from, log.report),
            len(problem.scenarios),
            together(
                _single_field(problem, candidates, doses) if self.single_field else None,
                _on_let(problem, doses),
            ),
            _TOLERANCE if start is None else _FINISHING_TOLERANCE,
        )
        log.report()
        pursuit = problem.pursuit(plan_from, log.report)
        limit = TimeLimit(limit_s, problem, plan_from, layer_numbers(candidates))
        metersets = _first(problem, candidates, optimiser) if start is None else start
        if problem.goals:
            metersets = self._pursued(optimiser, pursuit, limit, metersets)
        else:
            metersets = self._descended(optimiser, limit, metersets)
        plan, notes = deliverable(problem, candidates, metersets)
        figures: dict[str, object] = {
            "iterations": len(log.costs),
            "candidate_spots": len(metersets),
        }
        return Solution(
            plan, figures, tuple(notes), costs=tuple(log.costs), obstacles=pursuit.obstacles
        )

    def _descended(
        self, optimiser: WeightOptimiser[Operator], limit: TimeLimit, metersets: FloatArray
    ) -> FloatArray:
        rounds = [Round(self._iterations(share), exact) for share, exact in _ROUNDS]
        metersets = limit.approach(optimiser, optimiser.improve(metersets, rounds[:2]))
        metersets = optimiser.improve(metersets, rounds[2:])
        minimum_mu = minimum_meterset(metersets, limit.problem.spots.min_mu)
        iterations = self._iterations(_REPAIR_SHARE / _REPAIRS)
        metersets = optimiser.deliverable(metersets, minimum_mu, _REPAIRS, iterations)
        return limit.held(
            metersets,
            lambda cut: optimiser.descend(cut, 2 * iterations, keeping_spots(cut, minimum_mu)),
        )

    def _pursued(
        self,
        optimiser: WeightOptimiser[Operator],
        pursuit: Pursuit,
        limit: TimeLimit,
        metersets: FloatArray,
    ) -> FloatArray:
        start, advance, repair, secure = map(self._iterations, _PURSUIT_SHARES)
        min_mu = limit.problem.spots.min_mu
        metersets = optimiser.improve(metersets, [Round(start, exact=False)] * 2)
        metersets = pursuit.advance(optimiser, limit.approach(optimiser, metersets), advance)
        minimum_mu = minimum_meterset(metersets, min_mu)
        metersets = optimiser.deliverable(metersets, minimum_mu, _REPAIRS, repair)
        require_spots(metersets, min_mu)

        def mended(cut: FloatArray) -> FloatArray:
            return optimiser.descend(cut, 2 * repair, keeping_spots(cut, minimum_mu))

        def secured(cut: FloatArray) -> FloatArray:
            return pursuit.secure(optimiser, cut, secure, keeping_spots(cut, minimum_mu))

        return limit.held(secured(limit.held(metersets, mended)), secured)

    def _iterations(self, share: float) -> int:
        return max(round(share * self.iterations), 1)

    def _doses(
        self, problem: IonProblem, candidates: list[Candidates], progress: Progress
    ) -> Tanks | Matrix:
        if not self.protons_per_spot:
            quantities = problem.response.quantities if problem.response else (DOSE,)
            quantities += (LET,) if problem.let_objectives else ()
            return Tanks(
                problem.engine, candidates, problem.gy_scale, problem.scenarios, quantities
            )
        voxels, keys = problem.patient.voxels, (problem.seed, _FOR_MATRIX)
        spots, kept = for_simulation(problem, candidates), in_any(problem.objectives, len(voxels))
        return Matrix(spots, voxels, kept, self.protons_per_spot, problem.gy_scale, keys, progress)


def weighted_rows(
    problem: IonProblem,
    doses: Tanks | Matrix,
    rows: IntArray,
    beams: slice = slice(None),
    share: float = 1.0,
) -> Operator:
    """With a model of the RBE, these beams are taken to give that `share` of each fraction."""
    if not isinstance(doses, Tanks):
        return doses.on_rows(rows)
    if not (response := problem.response):
        return doses.on_rows(rows, beams)
    return Weighted(
        doses.on_rows(rows, beams, response.quantities),
        response.of(np.tile(rows, len(problem.scenarios))),
        share * problem.fractions,
        problem.linear_forms.whole,
    )


def _first(
    problem: IonProblem, candidates: list[Candidates], optimiser: WeightOptimiser[Operator]
) -> FloatArray:
    if not problem.earlier:
        return optimiser.start()
    return optimiser.scaled(carried_metersets(problem.earlier, candidates, problem.engine.machine))


def _on_let(problem: IonProblem, doses: Tanks | Matrix) -> Penalty | None:
    if not (problem.let_objectives and isinstance(doses, Tanks)):
        return None
    return let_penalty(problem, partial(doses.on_rows, quantities=(LET,)))


def _reviewer(
    problem: IonProblem, plan_from: Callable[[FloatArray], IonPlan], progress: Progress
) -> Callable[[FloatArray], FloatArray]:
    """From metersets to their final dose. The pencil beam may leave out what no objective has."""
    engine, count = problem.review_engine, len(problem.patient.voxels)
    voxels = np.flatnonzero(in_any(problem.objectives, count))
    if problem.effort or 2 * len(voxels) > count:
        voxels = np.arange(count)
    else:
        engine = engine.subset(voxels)

    def final_gy(metersets: FloatArray) -> FloatArray:
        dose_gy = np.zeros(count, np.float32)
        dose_gy[voxels] = engine.final(plan_from(metersets), progress).dose_gy * problem.rbe
        return dose_gy

    return final_gy


def _single_field(
    problem: IonProblem, candidates: list[Candidates], doses: Tanks | Matrix
) -> Penalty:
    counts = [one.count for one in candidates]

    def by_beam(rows: IntArray) -> list[Operator]:
        if isinstance(doses, Tanks):
            beams = (slice(n, n + 1) for n in range(len(counts)))
            return [weighted_rows(problem, doses, rows, one, 1 / len(counts)) for one in beams]
        return [Part(doses.on_rows(rows), counts, n) for n in range(len(counts))]

    levers = {lever for goal in problem.goals for lever in goal.levers}
    targets = [
        one for n, one in enumerate(problem.objectives) if one.wants_dose and n not in levers
    ]
    voxel_count = len(problem.patient.voxels)
    return single_field_penalty(targets, voxel_count, by_beam, counts, len(problem.scenarios))
