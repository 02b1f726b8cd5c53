"""The kinds of objective: each gives a cost and its slope against each voxel's dose."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.optimisation.points import Points

OWN = "own"  # the kind of an objective that brings its own term
_LEAST_GY = 1e-3  # keeps powers of dose finite


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost is `weight` times a violation of `dose_gy`, squared but for the linear kinds."""

    kind: str  # a key of TERMS, or OWN
    voxels: IntArray  # positions in the dose vector
    volumes: FloatArray  # each voxel's share of the region; they sum to 1
    dose_gy: float
    weight: float
    volume_share: float = 0.0  # of a DVH point
    exponent: float = 1.0  # a, of a gEUD
    serial_share: float = 0.0  # c, of a linear EUD
    own_term: "Term | None" = None
    nominal: bool = False  # whether it stays out of the worst case
    points: Points | None = None  # at which it reads the dose. `volumes` may then be 0.
    is_sample: bool = False  # whether its voxels stand for others already
    given_gy: FloatArray | None = None  # in its voxels, before this plan
    # Of a "max": how far its limit lies below `dose_gy`, at even steps from the hottest of its
    # volume to the coldest. A search that knows only kinds holds just `dose_gy`.
    curve_gy: FloatArray | None = None

    @property
    def term(self) -> "Term":
        """It takes the dose that `counted` gives."""
        if self.curve_gy is not None:
            return _under_curve
        return self.own_term or (_at_points if self.points else TERMS[self.kind])

    def counted(self, dose_gy: FloatArray) -> FloatArray:
        """A dose in its voxels, with any that was given before. Voxels are the last axis."""
        own = dose_gy.take(self.voxels, axis=-1).astype(np.float64)
        return own if self.given_gy is None else own + self.given_gy

    def keeping(self, which: BoolArray | IntArray, volumes: FloatArray) -> "Objective":
        """On some of its voxels, which get these volumes."""
        given_gy = None if self.given_gy is None else self.given_gy[which]
        return replace(self, voxels=self.voxels[which], volumes=volumes, given_gy=given_gy)

    @property
    def left_gy(self) -> float:
        """What the given dose leaves of `dose_gy`, in the mean."""
        if self.given_gy is None:
            return self.dose_gy
        return self.dose_gy - float(self.volumes @ self.given_gy / self.volumes.sum())

    @property
    def on_voxels(self) -> "Objective":
        """For a search that samples the voxels, or cannot read between them."""
        if not self.points:
            return self
        inside = self.volumes > 0
        return replace(self.keeping(inside, self.volumes[inside]), points=None)

    @property
    def wants_dose(self) -> bool:
        """Whether its region is a target."""
        is_lower = self.kind == "uniform" or self.kind.startswith("min")
        return is_lower and not self.points and self.left_gy > 0


Term = Callable[[Objective, FloatArray], tuple[float, FloatArray]]


def mean_square(violation: FloatArray, volumes: FloatArray) -> tuple[float, FloatArray]:
    """And its slope against each violation."""
    slope = 2 * volumes * violation
    return float(slope @ violation) / 2, slope


def _uniform(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    return mean_square(dose - objective.dose_gy, objective.volumes)


def _min(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    return mean_square(np.minimum(dose - objective.dose_gy, 0), objective.volumes)


def _max(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    return mean_square(np.maximum(dose - objective.dose_gy, 0), objective.volumes)


def _mean(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    excess = max(float(objective.volumes @ dose) - objective.dose_gy, 0.0)
    return excess**2, 2 * excess * objective.volumes


def counted_volumes(objective: Objective, dose: FloatArray) -> FloatArray:
    """For a DVH point: the worst voxels go free, up to the volume that may violate."""
    upper = objective.kind == "max_dvh"
    violation = (dose - objective.dose_gy) * (1 if upper else -1)
    offenders = np.flatnonzero(violation > 0)
    offenders = offenders[np.argsort(-violation[offenders])]
    allowed = objective.volume_share if upper else 1 - objective.volume_share
    counted, volumes = objective.volumes.copy(), objective.volumes[offenders]
    counted[offenders] = np.clip(np.cumsum(volumes) - allowed, 0, volumes)
    return counted


def _dvh(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    limit = np.maximum if objective.kind == "max_dvh" else np.minimum
    return mean_square(limit(dose - objective.dose_gy, 0), counted_volumes(objective, dose))


def below_top_gy(objective: Objective, dose: FloatArray) -> FloatArray:
    """Each voxel's place on the objective's curve, by how much of the volume is hotter."""
    assert objective.curve_gy is not None
    order, found = np.argsort(-dose), np.empty(len(dose))
    volumes = objective.volumes[order]
    shares = np.linspace(0, 1, len(objective.curve_gy))
    found[order] = np.interp(np.cumsum(volumes) - volumes / 2, shares, objective.curve_gy)
    return found


def _under_curve(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    """The squared excess of a DVH over another, after Fredriksson, "Automated improvement of
    radiation therapy treatment plans by optimization under reference dose constraints"."""
    return _max(objective, dose + below_top_gy(objective, dose))


def _linear(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    """The mean shortfall or excess, not squared."""
    violation = dose - objective.dose_gy
    sign = 1 if objective.kind == "max_linear" else -1
    slope = sign * objective.volumes * (sign * violation > 0)
    return float(slope @ violation), slope


def _linear_eud(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    """The excess, not squared, of c times the maximum dose plus 1 - c times the mean."""
    slope = (1 - objective.serial_share) * objective.volumes
    slope[dose.argmax()] += objective.serial_share
    excess = float(slope @ dose) - objective.dose_gy
    return max(excess, 0.0), slope * (excess >= 0)


def _geud(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    """On the generalised equivalent uniform dose, (mean of dose^a)^(1/a)."""
    a, floored = objective.exponent, np.maximum(dose, _LEAST_GY)
    reference = floored.max() if a > 0 else floored.min()
    powers = objective.volumes * (floored / reference) ** a
    geud = float(reference * powers.sum() ** (1 / a))
    limit = max if objective.kind == "max_geud" else min
    violation = limit(geud - objective.dose_gy, 0.0)
    return violation**2, 2 * violation * geud / powers.sum() * powers / floored


def _at_points(objective: Objective, dose: FloatArray) -> tuple[float, FloatArray]:
    assert objective.points
    matrix, on_points = (
        objective.points.watched,
        replace(objective, volumes=objective.points.volumes),
    )
    cost, slope = TERMS[objective.kind](on_points, matrix @ dose)
    return cost, slope @ matrix if cost else np.zeros(len(dose))


TERMS: dict[str, Term] = {
    "uniform": _uniform,
    "min": _min,
    "max": _max,
    "mean": _mean,
    "min_dvh": _dvh,
    "max_dvh": _dvh,
    "min_geud": _geud,
    "max_geud": _geud,
    "min_linear": _linear,
    "max_linear": _linear,
    "linear_eud": _linear_eud,
}
