"""Goals as the optimiser knows them, and the objectives through which it acts on each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.evaluation.criterion import INDICES, Criterion
from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.evaluation.figures import above_curve_gy, figure_of, organ_doses_gy, plain_figure_of
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Volume
from tpsengine.optimisation.objectives import TERMS, Objective, below_top_gy

_DOSE_PER_INDEX = 0.4  # the share of dose that changes an index by about its own size


class Origin(Enum):
    ASKED = "the protocol's"
    GUARD = "a floor under any plan, to which an organ's volume goal gives way"
    STANDARD = "what a good plan has, as far as all others allow"


@dataclass(frozen=True, eq=False)
class Goal:
    text: str
    criterion: Criterion
    shapes: tuple[Shape, ...]  # one, or for an NTCP its organs
    rank: tuple[int, int]  # the lower wins
    levers: tuple[int, ...]  # positions among the problem's objectives
    scale_gy: float  # of which its margins are shares
    origin: Origin = Origin.ASKED
    nominal: bool = False
    noise_gy: float = 0.0  # by which its figure may differ in another simulation
    is_ceiling: bool = False  # a built-in limit on hot spots, which is never given up
    is_anchor: bool = False  # judged before normalising, so that the dose cannot sink as a whole
    is_of_sum: bool = False  # of this plan's dose and that given before


@dataclass(frozen=True, eq=False)
class Normalisation:
    """The plan is scaled until the criterion's figure is its limit."""

    criterion: Criterion
    shape: Shape

    def factor(self, dose: Volume) -> float:
        dvh = dose_volume_histogram(dose, self.shape)
        found_gy = figure_of(self.criterion, dvh, dose) if dvh else 0.0
        return self.criterion.dose_gy / found_gy if found_gy else np.inf


@dataclass(frozen=True, eq=False)
class Seen:
    """What an optimiser knows of a dose: its rows, for each scenario in turn."""

    objectives: Sequence[Objective]
    dose_gy: FloatArray
    scenarios: int = 1

    def worst_gy(self, lever: int, *, nominal: bool = False) -> float:
        """The figure that an objective limits."""
        one, doses = self.objectives[lever], self.doses_gy(lever)
        one = replace(one, volumes=one.points.every_volumes) if one.points else one
        figures = [_figure_gy(one, own) for own in doses[: 1 if nominal else None]]
        return min(figures) if one.kind.startswith("min") else max(figures)

    def doses_gy(self, lever: int) -> FloatArray:
        """At an objective's points, or else in its voxels, for each scenario that it counts."""
        one, doses = self.objectives[lever], self.dose_gy.reshape(self.scenarios, -1)
        own = one.counted(doses[: 1 if one.nominal else None])
        return np.asarray((one.points.every @ own.T).T) if one.points else own


def side_of(lever: Objective) -> int:
    """1 if it pushes the dose down, and -1 if up."""
    return -1 if lever.kind.startswith("min") else 1


def shortfall_gy(criterion: Criterion, dvhs: Sequence[Dvh], dose: Volume) -> float:
    """By about how much the dose has to change to meet it. It is not above 0 if it is met."""
    if risk := criterion.complication:
        return risk.excess_gy(organ_doses_gy(risk, dvhs), criterion.index)
    side, dvh = 1 if criterion.upper else -1, dvhs[0]
    if criterion.curve_gy:
        return float(above_curve_gy(dvh, criterion.curve_gy).max())
    if criterion.metric in INDICES:
        missed = side * (figure_of(criterion, dvh, dose) - criterion.index)
        if criterion.metric == "homogeneity":
            return min(missed, 1.0) * dvh.dose_gy(50) / 2
        return min(missed / max(criterion.index, 0.1), 1.0) * _DOSE_PER_INDEX * criterion.dose_gy
    if criterion.metric == "volume":
        side, criterion = -1 if criterion.wants_dose else 1, replace(criterion, metric="dose")
    return side * (plain_figure_of(criterion, dvh, dose) - criterion.dose_gy)


def _figure_gy(objective: Objective, dose_gy: FloatArray) -> float:
    if objective.curve_gy is not None:
        return float((dose_gy + below_top_gy(objective, dose_gy)).max())
    if objective.kind == "mean":
        return float(objective.volumes @ dose_gy)
    if objective.kind.endswith("_geud"):
        whole = replace(objective, kind="max_geud", dose_gy=0.0)
        return float(np.sqrt(TERMS["max_geud"](whole, dose_gy)[0]))
    if not objective.kind.endswith("_dvh"):
        return float(dose_gy.max() if objective.kind == "max" else dose_gy.min())
    order = np.argsort(-dose_gy)
    volumes = objective.volumes[order]
    return float(
        np.interp(objective.volume_share, np.cumsum(volumes) - volumes / 2, dose_gy[order])
    )
