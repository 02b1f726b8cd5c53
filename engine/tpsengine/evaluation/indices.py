"""How evenly and how tightly a dose covers its target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.slabs import Slab


@dataclass(frozen=True)
class Indices:
    """V is the volume with at least the prescribed dose, T the target, and C what they share."""

    coverage: float  # C / T
    conformity_rtog: float  # V / T
    conformity_paddick: float  # C² / (T V)
    gradient: float | None  # the volume with half the dose, over V
    homogeneity: float | None


def homogeneity(dvh: Dvh) -> float | None:
    """(D2 - D98) / D50, as in ICRU Report 83. None where D50 is next to nothing."""
    middle = dvh.dose_gy(50)
    return (dvh.dose_gy(2) - dvh.dose_gy(98)) / middle if middle > dvh.doses_gy[2] else None


def target_indices(dose: Volume, target: Dvh, levels_gy: Sequence[float]) -> list[Indices]:
    """With each of a few similar doses as the prescription."""
    around, wider = (_surroundings(dose, share * min(levels_gy)) for share in (1, 0.5))
    found = []
    for level in levels_gy:
        covered = _volume_cc(target, level)
        treated = max(_volume_cc(around, level), covered)
        found.append(
            Indices(
                coverage=covered / target.volume_cc,
                conformity_rtog=treated / target.volume_cc,
                conformity_paddick=covered**2 / (target.volume_cc * treated) if treated else 0.0,
                gradient=_volume_cc(wider, level / 2) / treated if treated else None,
                homogeneity=homogeneity(target),
            )
        )
    return found


def _volume_cc(dvh: Dvh | None, level_gy: float) -> float:
    return dvh.percent(level_gy) / 100 * dvh.volume_cc if dvh else 0.0


def _surroundings(dose: Volume, level_gy: float) -> Dvh | None:
    """Of the box round all of the grid that gets at least a dose."""
    hot = dose.values >= level_gy
    if not hot.any():
        return None
    spans = [
        dose.grid.axis_mm(axis)[hot.any(axis=tuple({0, 1, 2} - {2 - axis}))] for axis in range(3)
    ]
    x0, y0, z0 = np.array([span[0] for span in spans]) - dose.grid.spacing_mm
    x1, y1, z1 = np.array([span[-1] for span in spans]) + dose.grid.spacing_mm
    edges = np.array([[x0, y0, x1, y0], [x1, y0, x1, y1], [x1, y1, x0, y1], [x0, y1, x0, y0]])
    heights = np.linspace(z0, z1, round((z1 - z0) / dose.grid.spacing_mm[2]) + 1)
    box = Shape(tuple(Slab(a, b, edges) for a, b in zip(heights, heights[1:], strict=False)))
    return dose_volume_histogram(dose, box)
