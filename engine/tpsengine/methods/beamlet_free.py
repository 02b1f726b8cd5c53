"""Optimising spot weights while they are simulated, with no influence matrix.

After Pross et al., "Beamlet-free optimization for Monte Carlo based treatment planning in proton
therapy". docs/beamlet-free.md lists where this departs from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.dose.monte_carlo.chance import stream
from tpsengine.dose.monte_carlo.spots import dealt
from tpsengine.errors import InputError
from tpsengine.methods.method import Solution
from tpsengine.methods.problem import IonProblem
from tpsengine.methods.spots.lattice import deliverable, for_simulation, lay_spots, plan_of
from tpsengine.optimisation.cost import cost_and_slopes, present_stiffness, stiffness
from tpsengine.optimisation.goals import Seen
from tpsengine.optimisation.minimum_mu import meet_minimum_mu, minimum_meterset, require_spots
from tpsengine.optimisation.objectives import Objective
from tpsengine.optimisation.sampling import on_own_rows
from tpsengine.optimisation.weights import Bounds, keeping_spots
from tpsengine.parallel import each
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import IonPlan
from tpsengine.progress import Progress

PROTONS_A_SPOT, LEAST_PROTONS_A_SPOT = 4000, 100
_LEAST_ROUNDS, _MOST_ROUNDS, _LARGEST_BATCH = 400, 1200, 20
_PIECES = 8
_SHARES = 0.55, 0.1, 0.1, 0.25  # of the rounds: with free weights, then for the minimum MU
_EXPLORING = 0.15  # of the protons go to all spots alike, so that a light one can come back
_MEMORY = 30  # rounds that the running dose remembers
_LARGEST_STEP, _TYPICAL_STEP = 0.25, 0.06  # in the logarithm of a weight
_PURSUIT_FACTOR = 2  # on the rounds with free weights, at most
_STIFFNESS_ROUNDS = 4
_PURPOSE = 2


@dataclass(frozen=True)
class BeamletFree:
    protons: int | None = None  # None: to suit the number of spots

    def solve(self, problem: IonProblem, progress: Progress) -> Solution[IonPlan]:
        progress("Placing spots", 0.0)
        candidates, assumptions = lay_spots(problem)
        count = sum(one.count for one in candidates)
        protons = self.protons or max(PROTONS_A_SPOT * count, 10_000_000)
        if protons < LEAST_PROTONS_A_SPOT * count:
            raise InputError(
                f"{protons:,} protons are too few to weigh {count:,} spots. Give method.protons at "
                f"least {LEAST_PROTONS_A_SPOT * count:,}, or raise the spot spacings."
            )
        # Past a certain batch, more steps gain more than less noise does.
        total = min(max(protons // (_LARGEST_BATCH * count), _LEAST_ROUNDS), _MOST_ROUNDS)
        search = _Search(
            problem,
            candidates,
            protons // total,
            lambda n: progress("Optimising", min(n / total, 1)),
        )
        rounds = iter(round(share * total) for share in _SHARES)
        pursuit = problem.pursuit(partial(plan_of, problem, candidates), search.report)

        def run(start: FloatArray, lower: FloatArray, movable: BoolArray) -> FloatArray:
            return search.descend(start, next(rounds), Bounds(lower, movable))

        metersets = 1 / search.protons_per_mu
        if problem.goals:
            metersets = search.descend(metersets, (free := next(rounds)) // 3)
            metersets = pursuit.advance(search, metersets, _PURSUIT_FACTOR * free)
        else:
            metersets = search.descend(metersets, next(rounds))
        least = minimum_meterset(metersets, problem.spots.min_mu)
        metersets = meet_minimum_mu(metersets, least, len(_SHARES) - 1, run)
        if problem.goals:
            require_spots(metersets, problem.spots.min_mu)
            metersets = pursuit.secure(search, metersets, total, keeping_spots(metersets, least))
        plan, notes = deliverable(problem, candidates, metersets)
        figures: dict[str, object] = {"candidate_spots": count, "rounds": len(search.costs)}
        return Solution(
            plan,
            figures,
            (*assumptions, *notes),
            {"protons": protons},
            costs=tuple(search.costs),
            obstacles=pursuit.obstacles,
        )


class _Search:
    """The running dose, and the rounds that add to it. A spot's probability is its weight."""

    def __init__(
        self,
        problem: IonProblem,
        candidates: Sequence[Candidates],
        protons_a_round: int,
        on_round: Callable[[int], None],
    ) -> None:
        patient = problem.patient
        self._spots = for_simulation(problem, candidates)
        self._protons, self._on_round, self._seed = protons_a_round, on_round, problem.seed
        sample = on_own_rows(problem.objectives, len(patient.voxels))
        self._objectives, self._places = sample.objectives, patient.voxels[sample.rows]
        self._stiffness = 2 * stiffness(self._objectives, len(self._places))
        self._is_steered = bool(problem.goals)  # with heavy limits that few voxels touch
        self._gy_per_mev = self._spots.gy_per_mev * problem.gy_scale
        self._fields = np.zeros((patient.grid.size, 2), np.float32)
        self._dose, self._settled_dose = np.zeros((2, len(self._places)))
        self.protons_per_mu = self._spots.protons_per_mu
        self._loads = np.zeros((2, len(self.protons_per_mu)))  # a sum of scores, and of protons
        self.costs: list[float] = []

    @property
    def _load(self) -> FloatArray:
        return np.asarray(self._loads[0] / np.maximum(self._loads[1], 1e-30))

    def report(self, *_: object) -> None:
        self._on_round(len(self.costs))

    def align(self, weights: FloatArray, whole_gy: FloatArray | None) -> None:
        """The running dose needs no correction."""

    def seen(self, weights: FloatArray) -> Seen:
        return Seen(self._objectives, self._settled_dose)

    def retune(self, tuned: Callable[[Sequence[Objective]], Sequence[Objective]]) -> None:
        self._objectives = tuple(tuned(self._objectives))

    def descend(
        self, weights: FloatArray, iterations: int, bounds: Bounds | None = None
    ) -> FloatArray:
        """Gives the mean of the weights once they have settled, which has far less noise."""
        bounds = bounds or Bounds(np.zeros(len(weights)), np.ones(len(weights), bool))
        metersets, lower, movable, rounds = weights, bounds.lower, bounds.movable, iterations
        self._settled_dose = np.zeros(len(self._places))
        total, settled = np.zeros(len(metersets)), range(rounds // 3, rounds)
        if not metersets.any():
            return metersets
        for done in range(rounds):
            self.report()
            dose, step = self._round(metersets, movable)
            self._dose += (dose - self._dose) / min(1 + len(self.costs) / 4, _MEMORY)
            if self._is_steered and self.costs and not done % _STIFFNESS_ROUNDS:
                self._stiffness = present_stiffness(self._objectives, self._dose)
            # A weight that is next to nothing could not grow back in time.
            moved = np.maximum(metersets * np.exp(step), 1e-3 * metersets.mean())
            moved[~movable] = 0
            # Only the normalisation may change the level, or the running dose would lag behind it.
            worth = (self._load + 1e-30) * self.protons_per_mu
            level = self._normalise() * (worth @ metersets) / (worth @ moved)
            metersets = np.maximum(level * moved, lower)
            # Spots at their least did not follow, so the dose does not either.
            self._dose *= (worth @ metersets) / (level * (worth @ moved))
            if done in settled:
                total += metersets
                self._settled_dose += self._dose / len(settled)
        return np.asarray(np.maximum(total / len(settled), lower))

    def _round(self, metersets: FloatArray, movable: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Simulate a small batch of each sampled spot.

        Gives an estimate of these weights' dose, and the logarithm of each weight's change.
        """
        keys, particles = (self._seed, _PURPOSE, len(self.costs)), metersets * self.protons_per_mu
        chances = particles / particles.sum()
        chances = (1 - _EXPLORING) * chances + _EXPLORING * movable / movable.sum()
        counts = dealt(chances, self._protons, np.random.default_rng(keys).random())
        weights = particles / np.maximum(chances * self._protons, 1e-30)
        piece_of, order = np.empty_like(counts), self._spots.order
        piece_of[order] = (np.cumsum(counts[order]) - counts[order]) * _PIECES // self._protons

        def piece(n: int) -> tuple[FloatArray, FloatArray]:
            own = np.where(piece_of == n, counts, 0)
            tally, scores = self._spots.shoot(own, stream(*keys, n), weights, self._fields)
            return tally[:, 0].take(self._places), scores

        doses, scores = zip(*each(piece, range(_PIECES)), strict=True)
        change, load = np.sum(scores, axis=0).T
        # The change in cost (6), over the one that a dose too high by its whole would give. That
        # is the step which cannot overshoot, whatever the units of the cost.
        self._loads += (np.array([load, counts]) - self._loads) / _MEMORY
        usual = self._load * chances * self._protons
        step = np.clip(-change / np.maximum(usual, 1e-30), -1, 1)
        typical = np.sqrt(chances @ step**2)
        step *= _TYPICAL_STEP / max(typical, _TYPICAL_STEP)
        return self._gy_per_mev * np.sum(doses, axis=0), step.clip(-_LARGEST_STEP, _LARGEST_STEP)

    def _normalise(self) -> float:
        """Scale the running dose towards its least cost, and note what each voxel then wants."""
        if not self.costs:
            target = next(one for one in self._objectives if one.wants_dose)
            scale = target.left_gy / max(float(target.volumes @ self._dose[target.voxels]), 1e-30)
        else:
            slopes = cost_and_slopes(self._objectives, self._dose)[1]
            curvature = max(float(self._stiffness @ self._dose**2), 1e-30)
            scale = float(np.clip(1 - slopes @ self._dose / curvature, 0.8, 1.25))
        self._dose *= scale
        cost, slopes = cost_and_slopes(self._objectives, self._dose)
        self._fields[self._places] = np.column_stack([slopes, self._stiffness * self._dose])
        self.costs.append(cost)
        return scale
