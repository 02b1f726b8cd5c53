"""The figure that a criterion speaks of, in a given dose."""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.biology.fractionation import Equivalence
from tpsengine.biology.ntcp import Complication
from tpsengine.evaluation.criterion import CONFORMITIES, Criterion
from tpsengine.evaluation.dvh import Dvh
from tpsengine.evaluation.indices import homogeneity, target_indices
from tpsengine.geometry.grid import Volume

_NO_HOMOGENEITY = 1000.0  # of a region that has next to no dose


def figure_of(criterion: Criterion, dvh: Dvh, dose: Volume) -> float:
    """`dvh` is that of its region in `dose`."""
    found, equivalence = plain_figure_of(criterion, dvh, dose), criterion.equivalence
    return equivalence.of(found) if equivalence and criterion.metric != "volume" else found


def plain_figure_of(criterion: Criterion, dvh: Dvh, dose: Volume) -> float:
    """An EQD2 or a BED is given as the even dose that has it."""
    metric = criterion.metric
    if metric == "volume":
        percent = dvh.percent(criterion.dose_gy)
        percent = 100 - percent if criterion.cold else percent
        return percent * dvh.volume_cc / 100 if criterion.volume_unit == "cc" else percent
    if metric == "dose":
        percent = criterion.hottest_percent(dvh.volume_cc)
        # No dose covers more than the whole region, and none spares more than all of it.
        if percent < 0:
            return float(dose.values[np.isfinite(dose.values)].max())
        return dvh.dose_gy(percent) if percent <= 100 else 0.0
    if metric in CONFORMITIES:
        indices = target_indices(dose, dvh, [criterion.dose_gy])[0]
        return indices.conformity_paddick if metric == "paddick" else indices.conformity_rtog
    if metric == "homogeneity":
        return _NO_HOMOGENEITY if (index := homogeneity(dvh)) is None else index
    if metric == "geud" or (metric == "mean" and criterion.equivalence):
        return geud_gy(dvh, criterion.exponent, criterion.equivalence)
    return {"max": dvh.max_gy, "min": dvh.min_gy, "mean": dvh.mean_gy}[metric]


def above_curve_gy(dvh: Dvh, curve_gy: Sequence[float]) -> FloatArray:
    """How far a DVH lies above doses that are at even steps from 0 to 100 % of the volume."""
    percents = np.linspace(0, 100, len(curve_gy))
    return np.array([dvh.dose_gy(at) - gy for at, gy in zip(percents, curve_gy, strict=True)])


def organ_doses_gy(complication: Complication, dvhs: Sequence[Dvh]) -> list[float]:
    """What it is a function of. `dvhs` are of its terms' organs."""
    pairs = zip(complication.terms, dvhs, strict=True)
    return [geud_gy(dvh, term.exponent, term.equivalence) for term, dvh in pairs]


def geud_gy(dvh: Dvh, a: float, equivalence: Equivalence | None = None) -> float:
    """Niemierko's generalised equivalent uniform dose, (mean of dose^a)^(1/a).

    With an `equivalence` it is taken of each voxel's EQD2 or BED, and then turned back.
    """
    shares = -np.diff(dvh.percents, append=0) / 100
    filled = shares > 1e-9
    doses = (dvh.doses_gy + dvh.doses_gy[1] / 2)[filled].clip(dvh.min_gy, dvh.max_gy)
    doses = equivalence.of(doses) if equivalence else doses
    if not (reference := float(doses.max() if a > 0 else doses.min())):
        return 0.0
    found = reference * float((shares[filled] @ (doses / reference) ** a) ** (1 / a))
    return equivalence.plain_gy(found) if equivalence else found
