"""The gamma index: a dose difference and a distance to agreement, in one figure."""

from functools import cache

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.interpolation import trilinear
from tpsengine.parallel import each, kernel, pieces

HIGHEST = 2.0  # the search ends here


def gamma_index(
    reference: Volume, dose: Volume, share: float, distance_mm: float, least_gy: float, local: bool
) -> FloatArray:
    """For each voxel of `reference` with at least `least_gy`. Beyond its grid `dose` is 0.

    The dose criterion is `share` of the reference's maximum dose, or if `local` of the voxel's.
    """
    voxels = np.flatnonzero(reference.values >= least_gy)
    wanted = reference.values.ravel()[voxels].astype(np.float64)
    tolerances = share * (wanted if local else np.full(len(wanted), wanted.max()))
    spacing = np.array(dose.grid.spacing_mm)
    places = (reference.grid.centres_mm(voxels) - np.array(dose.grid.origin_mm)) / spacing
    shifts, radii = _search_order()
    shifts, values = shifts * distance_mm / spacing, np.ascontiguousarray(dose.values, np.float32)
    floors = _least_differences(dose, places, wanted, HIGHEST * distance_mm) / tolerances
    parts = each(
        lambda p: _search(values, places[p], wanted[p], tolerances[p], floors[p], shifts, radii),
        pieces(len(voxels), 4096),
    )
    return np.concatenate(parts)


def _least_differences(
    dose: Volume, places: FloatArray, wanted: FloatArray, reach_mm: float
) -> FloatArray:
    """No dose within reach is nearer to the wanted one, which spares most of a hopeless search."""
    from scipy.ndimage import maximum_filter, minimum_filter

    size = [2 * int(reach_mm / step + 1.5) + 1 for step in dose.grid.spacing_mm[::-1]]
    values = np.nan_to_num(dose.values)
    nearest = tuple(np.clip(np.rint(places[:, ::-1]), 0, np.array(values.shape) - 1).astype(int).T)
    low, high = (extreme(values, size)[nearest] for extreme in (minimum_filter, maximum_filter))
    return np.asarray(np.abs(wanted - np.clip(wanted, low, high)))


@cache
def _search_order() -> tuple[FloatArray, FloatArray]:
    """Shifts in units of the distance criterion, nearest first: fine to 1, and coarse beyond."""
    cube = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 3), axis=-1).reshape(-1, 3)
    radii = np.linalg.norm(cube, axis=1)
    shifts = np.vstack([cube[radii <= 1], HIGHEST * cube[(radii > 1 / HIGHEST) & (radii <= 1)]])
    radii = np.minimum(np.linalg.norm(shifts, axis=1), HIGHEST)
    order = np.argsort(radii, kind="stable")
    return shifts[order], radii[order]


@kernel
def _search(
    dose: FloatArray,
    places: FloatArray,
    wanted: FloatArray,
    tolerances: FloatArray,
    floors: FloatArray,
    shifts: FloatArray,
    radii: FloatArray,
) -> FloatArray:
    found = np.empty(len(places))
    for n in range(len(places)):
        best, here = HIGHEST**2, 0.0
        for s in range(len(shifts)):
            if s and radii[s] ** 2 + floors[n] ** 2 >= best:
                break
            value = trilinear(
                dose,
                places[n, 0] + shifts[s, 0],
                places[n, 1] + shifts[s, 1],
                places[n, 2] + shifts[s, 2],
            )
            if np.isnan(value):  # off the grid, which counts as 0 only at the voxel itself
                best = best if s else min(best, (wanted[n] / tolerances[n]) ** 2)
                continue
            off = (value - wanted[n]) / tolerances[n]
            here = off if s == 0 else here
            # If the difference has changed its sign, it was 0 on the way here.
            best = min(best, radii[s] ** 2 + (0.0 if off * here < 0 else off * off))
        found[n] = np.sqrt(best)
    return found
