"""The one optimiser of weights, to which every method hands what it chose to deliver.

It descends on a quick operator over a sample of the voxels. A review between two descents draws
that sample afresh, and corrects the operator to the final dose.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.optimisation.cost import cost_and_slopes, stiffness, wanted_dose
from tpsengine.optimisation.descent import minimise
from tpsengine.optimisation.goals import Seen
from tpsengine.optimisation.minimum_mu import meet_minimum_mu
from tpsengine.optimisation.objectives import Objective
from tpsengine.optimisation.operators import AnyOperator, Beamlets
from tpsengine.optimisation.sampling import Sample, sample_rows
from tpsengine.optimisation.start import even_weights
from tpsengine.optimisation.weighted import linear_part
from tpsengine.progress import Progress

Watch = Callable[[float], bool | None]
"""Gets the cost after each iteration, and ends the descent by returning True."""

Penalty = Callable[[FloatArray], tuple[float, FloatArray]]
"""A cost of the weights themselves, such as their roughness, and its slope against each."""

_START_PASSES = 8


def together(*penalties: Penalty | None) -> Penalty | None:
    if len(given := [one for one in penalties if one]) < 2:
        return given[0] if given else None

    def summed(weights: FloatArray) -> tuple[float, FloatArray]:
        costs, slopes = zip(*(one(weights) for one in given), strict=True)
        return sum(costs), np.sum(slopes, axis=0)

    return summed


@dataclass(frozen=True)
class Round:
    """A review and a descent."""

    iterations: int
    exact: bool = True  # whether the review computes the final dose


@dataclass(frozen=True, eq=False)
class Bounds:
    lower: FloatArray
    movable: BoolArray


def keeping_spots(metersets: FloatArray, minimum_mu: float) -> Bounds:
    """Those that have MU keep the minimum, and the others stay without."""
    return Bounds(np.where(metersets > 0, minimum_mu, 0.0), metersets > 0)


@dataclass
class CostLog:
    """A `Watch` that keeps the costs, and reports them as a share of the `expected` iterations."""

    progress: Progress
    expected: int
    stage: str = "Optimising"
    costs: list[float] = field(default_factory=list)

    def __call__(self, cost: float) -> None:
        self.costs.append(cost)
        self.report()

    def report(self, *_: object) -> None:
        """Also serves as the `Progress` of work between two iterations."""
        self.progress(self.stage, min(len(self.costs) / self.expected, 1.0))


@dataclass(eq=False)
class _Exact:
    """Weights whose final dose is known."""

    weights: FloatArray
    final_gy: FloatArray
    lacking_gy: FloatArray | None = None  # what the operator lacks of it, once that was needed


@dataclass(eq=False)
class WeightOptimiser(Generic[AnyOperator]):
    """Call `review` before `descend` or `cost` if the beamlets' voxels are sampled."""

    beamlets: Beamlets[AnyOperator]
    objectives: Sequence[Objective]  # over the beamlets' voxels
    watch: Watch = lambda _: None
    final_gy: Callable[[FloatArray], FloatArray] | None = None  # of weights, with no error
    scenarios: int = 1  # whose worst counts
    penalty: Penalty | None = None
    tolerance: float = 1e-3
    correction_gy: FloatArray | float = 0.0  # what the operator's rows lack of the final dose
    usable: BoolArray | bool = True  # the other weights are held at 0

    def __post_init__(self) -> None:
        self._sample: Sample | None = None
        self._sampled: AnyOperator | None = None
        self._scales: FloatArray | None = None
        self._exact: _Exact | None = None

    def start(self) -> FloatArray:
        """Weights that give the targets about the dose they want."""
        wanted = wanted_dose(self.objectives, self.beamlets.voxel_count)
        return even_weights(
            linear_part(self.beamlets.everywhere), np.tile(wanted, self.scenarios), _START_PASSES
        )

    def scaled(self, weights: FloatArray) -> FloatArray:
        """Weights from elsewhere, times the factor that gives the targets their median dose."""
        wanted = wanted_dose(self.objectives, self.beamlets.voxel_count)
        found = linear_part(self.beamlets.everywhere).forward(weights)[: len(wanted)]
        share = float(np.median(found[wanted > 0] / wanted[wanted > 0]))
        return weights / share if share > 1e-3 else weights

    def improve(self, weights: FloatArray, rounds: Sequence[Round]) -> FloatArray:
        for one in rounds:
            self.review(weights, exact=one.exact)
            weights = self.descend(weights, one.iterations)
        return weights

    def deliverable(
        self, weights: FloatArray, minimum_mu: float, repairs: int, iterations: int
    ) -> FloatArray:
        """Each is 0 or at least `minimum_mu`, after so many descents of so many iterations."""
        self.review(weights)
        return meet_minimum_mu(
            weights,
            minimum_mu,
            repairs,
            lambda start, *bounds: self.descend(start, iterations, Bounds(*bounds)),
        )

    def review(self, weights: FloatArray, *, exact: bool = True) -> None:
        """Choose the voxels that matter now. If `exact`, realign with the final dose."""
        if exact and self.final_gy and weights.any():
            self._exact = _Exact(weights, self.final_gy(weights))
        rows: slice | np.ndarray = slice(None)
        if (sparse := self.beamlets.sparse) is not None:
            reached = self.beamlets.reached
            reached = np.ones(len(sparse), bool) if reached is None else reached
            hottest_gy = self._hottest_gy(weights)
            self._sample = sample_rows(self.objectives, hottest_gy, sparse, reached)
            rows = self._sample.rows
            self._sampled = self.beamlets.on_rows(rows)
        if self._exact:
            then, final = self._exact.weights, self._exact.final_gy[rows]
            missing = final - self._operator.forward(then)[: len(final)]
            self.correction_gy = np.tile(missing, self.scenarios)

    def align(self, weights: FloatArray, whole_gy: FloatArray | None) -> None:
        """A review that is exact if the final dose in the patient's voxels is known."""
        if whole_gy is not None and self.final_gy and self.beamlets.sparse is not None:
            self._exact = _Exact(weights, whole_gy)
            whole_gy = None
        self.review(weights, exact=whole_gy is not None)

    def seen(self, weights: FloatArray) -> Seen:
        return Seen(self._objectives, self.dose_gy(weights), self.scenarios)

    def retune(self, tuned: Callable[[Sequence[Objective]], Sequence[Objective]]) -> None:
        """With other doses and weights, on the same voxels."""
        self.objectives = tuned(self.objectives)
        if self._sample:
            self._sample = Sample(self._sample.rows, tuple(tuned(self._sample.objectives)))

    def dose_gy(self, weights: FloatArray) -> FloatArray:
        """In the rows that it looks at."""
        return np.asarray(self._operator.forward(weights) + self.correction_gy)

    def cost(self, weights: FloatArray) -> float:
        return self._evaluate(weights)[0]

    def descend(
        self, weights: FloatArray, iterations: int, bounds: Bounds | None = None
    ) -> FloatArray:
        """With no `bounds`, all weights may move, down to 0."""
        if self._scales is None:
            count = len(self._sample.rows) if self._sample else self.beamlets.voxel_count
            stiff = np.tile(stiffness(self._objectives, count), self.scenarios)
            self._scales = self.beamlets.scales(self._operator, stiff)
        scales = self._scales
        bounds = bounds or Bounds(np.zeros(len(scales)), np.ones(len(scales), bool))
        bounds = Bounds(bounds.lower * self.usable, bounds.movable & self.usable)

        def evaluate(scaled: FloatArray) -> tuple[float, Callable[[], FloatArray]]:
            cost, gradient = self._evaluate(scaled * scales)
            return cost, lambda: gradient() * scales

        start, lower = weights * self.usable / scales, bounds.lower / scales
        best = minimise(
            evaluate, start, lower, bounds.movable, iterations, self.tolerance, self.watch
        )
        return np.maximum(best * scales, bounds.lower)

    @property
    def _operator(self) -> AnyOperator:
        return self._sampled or self.beamlets.everywhere

    @property
    def _objectives(self) -> Sequence[Objective]:
        return self._sample.objectives if self._sample else self.objectives

    def _evaluate(self, weights: FloatArray) -> tuple[float, Callable[[], FloatArray]]:
        cost, slopes = cost_and_slopes(self._objectives, self.dose_gy(weights), self.scenarios)
        extra, pull = self.penalty(weights) if self.penalty else (0.0, 0.0)
        return cost + extra, lambda: np.asarray(self._operator.adjoint(slopes) + pull)

    def _hottest_gy(self, weights: FloatArray) -> FloatArray:
        """Of each voxel in any scenario."""
        exact, everywhere = self._exact, self.beamlets.everywhere
        if exact and exact.weights is weights and self.scenarios == 1:
            return exact.final_gy
        doses = everywhere.forward(weights).reshape(self.scenarios, -1)
        if not exact:
            return np.asarray(doses.max(axis=0))
        if exact.lacking_gy is None:
            then = doses[0] if exact.weights is weights else everywhere.forward(exact.weights)
            exact.lacking_gy = exact.final_gy - then[: len(exact.final_gy)]
        return np.asarray(doses.max(axis=0) + exact.lacking_gy)
