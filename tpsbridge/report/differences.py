"""Several doses, and how each differs from the first, packed for the viewer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tpsbridge.report.scene import MOST_VOXELS, Drawing, backdrop, packed_volume, quantity, thinned
from tpsengine.arrays import BoolArray
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.interpolation import resampled

NamedDose = tuple[str, Volume, str]  # a plan's name, its dose and its unit

# From the largest difference to the smallest. Both ends can be told apart without red and green.
_MORE = (215, 25, 28), (244, 90, 40), (253, 150, 60), (254, 200, 110), (255, 235, 170)
_LESS = (45, 60, 230), (30, 115, 245), (50, 165, 250), (120, 205, 250), (190, 232, 250)
_ALPHAS = 190, 170, 145, 115, 80
_LEAST_TOP = 0.02  # of the maximum dose, so that the scale does not magnify rounding
_HIGH = 0.8  # of the maximum dose: the viewer starts amid the voxels above it
# A stored value is a step on a square law, which is finest near 0: first up, then down.
_STEPS, _UNKNOWN = 127, 255


def packed_differences(
    doses: Sequence[NamedDose],
    ct: Volume | None,
    drawings: Sequence[Drawing],
    colours: Sequence[str],
    *,
    ends_in_sum: bool = False,
) -> dict[str, Any]:
    """What `viewer.js` reads. It offers the differences and then each dose, or a sum's parts."""
    grid = _holding([dose.grid for _, dose, _ in doses])
    values = [resampled(dose, grid, np.nan) for _, dose, _ in doses]
    known = [np.nan_to_num(one) for one in values]
    highest = Volume(grid, np.max(known, axis=0))
    top_gy = max(float(highest.values.max()), 1e-6)
    changes = [one - values[0] for one in values[1:]]
    largest_gy = max(_LEAST_TOP * top_gy, *(float(np.abs(np.nan_to_num(c)).max()) for c in changes))
    matters = highest.values >= _scale_gy(largest_gy)[-1]
    reference, _, reference_unit = doses[0]
    shown: list[dict[str, Any]] = [
        _difference(Volume(grid, change), largest_gy, np.isnan(change) & matters)
        | {"name": f"{name} − {reference}", "plan": name}
        | {"unit": unit if unit == reference_unit else "Gy"}
        for (name, _, unit), change in zip(doses[1:], changes, strict=True)
    ] + [
        quantity(own := Volume(grid, one), grid, name, unit, top_gy) | {"hottest": _peak_mm(own)}
        for (name, _, unit), one in zip(doses, known, strict=True)
    ]
    shown = [shown[-1], *shown[len(changes) : -1]] if ends_in_sum else shown
    if ct is None or not ct.grid.crop(*grid.bounds_mm)[0].size:
        ct = Volume(grid, np.full(grid.shape, -1000, np.float32))
    more = {"others": shown[1:], "start": _middle_mm(highest)}
    return backdrop(ct, highest, drawings, colours) | shown[0] | more


def _holding(grids: Sequence[Grid]) -> Grid:
    """The more plans there are, the coarser it may have to be."""
    ends = np.array([[grid.axis_mm(axis)[[0, -1]] for axis in range(3)] for grid in grids])
    spacing = vector(np.min([grid.spacing_mm for grid in grids], axis=0))
    whole = grids[0].covering(ends.min(axis=(0, 2)), ends.max(axis=(0, 2)), spacing)
    return thinned(whole, 2 * MOST_VOXELS / len(grids))


def _scale_gy(largest_gy: float) -> list[float]:
    """Round values, the highest first."""
    decade = math.floor(math.log10(largest_gy))
    rounds = (one * 10.0**power for power in range(decade, decade - 4, -1) for one in (5, 2, 1))
    return [one for one in rounds if one <= 0.8 * largest_gy][: len(_MORE)]


def _difference(change: Volume, largest_gy: float, unknown: BoolArray) -> dict[str, Any]:
    values = np.nan_to_num(change.values)
    steps = np.rint(_STEPS * np.sqrt(np.abs(values) / largest_gy))
    stored = np.where(unknown, _UNKNOWN, np.where((values < 0) & (steps > 0), _STEPS, 0) + steps)
    rising = largest_gy * (np.arange(1, _STEPS + 1) / _STEPS) ** 2
    return {
        "dose": packed_volume(change.grid, stored),
        "gyPerLevel": 1,
        "levels": [0, *(float(f"{one:.4g}") for one in (*rising, *-rising)), None],
        "isodoses": [
            {"gy": sign * gy, "rgb": colours[n], "alpha": _ALPHAS[n]}
            for n, gy in enumerate(_scale_gy(largest_gy))
            for sign, colours in ((1, _MORE), (-1, _LESS))
        ],
        "hottest": _peak_mm(Volume(change.grid, np.abs(values))),
        "hasUnknown": bool(unknown.any()),
    }


def _peak_mm(volume: Volume) -> list[float]:
    return list(volume.grid.centres_mm(np.array([volume.values.argmax()]))[0].tolist())


def _middle_mm(dose: Volume) -> list[float]:
    """Of the high dose, and within it even if it lies in several places."""
    high = dose.grid.centres_mm(np.flatnonzero(dose.values >= _HIGH * dose.values.max()))
    return list(high[np.linalg.norm(high - high.mean(axis=0), axis=1).argmin()].tolist())
