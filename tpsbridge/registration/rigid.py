"""Rigid registration: a search of all shifts, and then a fit of shift and rotation.

The fit is Gauss-Newton on the differences in HU, with Geman-McClure weights. So what is in only
one CT, such as gas, an arm or the edge of a field of view, has almost no say.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tpsbridge.registration.itk import as_image, simple_itk
from tpsbridge.registration.scans import FINEST_MM, Scan, coarse, sampled
from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.transforms import inverse, mapped

_SEARCH_MM, _STARTS = 10.0, 4
_LEAST_OVERLAP = 0.3  # of the smaller image
_EDGE_HU_PER_MM, _MOST_POINTS, _FEWEST_POINTS = 4.0, 100_000, 30
_NOISE_HU = 10.0
_MOST_STEPS, _SETTLED_MM = 40, 0.01
_WEAKEST = 1e-4  # of the curvature in the firmest direction


@dataclass(frozen=True, eq=False)
class Fit:
    matrix: FloatArray  # from the planning CT to the repeat CT
    is_firm: bool  # whether the images fix all six degrees of freedom


@dataclass(frozen=True, eq=False)
class _Level:
    """The repeat CT's edges at one resolution, and the planning CT to look them up in."""

    planning: Volume
    points_mm: FloatArray  # (n, 3)
    hu: FloatArray
    slopes: FloatArray  # (n, 6): HU for each mm of shift, and of rotation at `radius_mm`
    centre_mm: FloatArray
    radius_mm: float

    def differences(self, to_planning: FloatArray) -> FloatArray:
        """NaN beyond the planning CT."""
        return np.asarray(sampled(self.planning, mapped(to_planning, self.points_mm)) - self.hu)


def register(planning: Scan, repeat: Scan) -> Fit:
    first, second = (_level(planning, repeat, step) for step in (_SEARCH_MM, _SEARCH_MM / 2))
    fits = [_fit(second, _fit(first, one).matrix) for one in _shifts(planning, repeat)]
    best = max(fits, key=lambda one: _likeness(second, one.matrix))
    return _fit(_level(planning, repeat, FINEST_MM), best.matrix)


def refine(planning: Scan, repeat: Scan, matrix: FloatArray) -> Fit:
    """The best fit near a given transform."""
    for step_mm in (_SEARCH_MM, _SEARCH_MM / 2):
        matrix = _fit(_level(planning, repeat, step_mm), matrix).matrix
    return _fit(_level(planning, repeat, FINEST_MM), matrix)


def _shifts(planning: Scan, repeat: Scan) -> list[FloatArray]:
    """Those at the highest peaks of the two images' normalised cross-correlation."""
    sitk = simple_itk()
    fixed, moving = coarse(repeat.hu, _SEARCH_MM), coarse(planning.hu, _SEARCH_MM)
    images = [as_image(fixed.grid, one.values.astype(np.float64)) for one in (fixed, moving)]
    least = int(_LEAST_OVERLAP * np.minimum(fixed.grid.shape, moving.grid.shape).prod())
    scores = sitk.GetArrayFromImage(sitk.FFTNormalizedCorrelation(*images, least)).round(6)
    peaks = np.argwhere(scores == ndimage.maximum_filter(scores, 5))
    found: list[FloatArray] = []
    for peak in peaks[np.argsort(-scores[tuple(peaks.T)], kind="stable")[:_STARTS]]:
        voxels = (peak + 1 - moving.grid.shape)[::-1]
        found.append(matrix := np.eye(4))
        matrix[:3, 3] = np.subtract(fixed.origin_mm, moving.origin_mm) + _SEARCH_MM * voxels
    return found


def _level(planning: Scan, repeat: Scan, step_mm: float) -> _Level:
    fixed, moving = repeat.bony(), planning.bony()
    if step_mm > FINEST_MM:
        fixed, moving = coarse(fixed, step_mm), coarse(moving, step_mm)
    padded = np.pad(fixed.values, 1, mode="edge")
    gradient = np.stack([*np.gradient(padded, step_mm)][::-1], axis=-1)[1:-1, 1:-1, 1:-1]
    is_edge = np.linalg.norm(gradient, axis=-1) > _EDGE_HU_PER_MM * FINEST_MM / step_mm
    is_edge[[0, -1]] = False  # smoothing is one-sided at the ends of a scan
    voxels = np.flatnonzero(is_edge)
    voxels = voxels[:: len(voxels) // _MOST_POINTS + 1]
    points, slopes = fixed.grid.centres_mm(voxels).astype(float), gradient.reshape(-1, 3)[voxels]
    low, high = fixed.grid.bounds_mm
    centre, radius = (low + high) / 2, float(np.linalg.norm(high - low)) / 4
    slopes = np.column_stack([slopes, np.cross(points - centre, slopes) / radius])
    return _Level(moving, points, fixed.values.ravel()[voxels], slopes, centre, radius)


def _fit(level: _Level, start: FloatArray) -> Fit:
    to_planning, is_firm = inverse(start), False
    for _ in range(_MOST_STEPS):
        apart = level.differences(to_planning)
        if (shared := np.isfinite(apart)).sum() < _FEWEST_POINTS:
            return Fit(start, is_firm=False)
        apart, slopes = apart[shared], level.slopes[shared]
        scale = max(4 * float(np.median(np.abs(apart))), _NOISE_HU)
        weighted = slopes / ((1 + (apart / scale) ** 2) ** 2)[:, None]
        # By einsum, whose sums do not depend on the number of threads as BLAS's do.
        curvature = np.einsum("ni,nj->ij", weighted, slopes)
        step, _, rank, _ = np.linalg.lstsq(
            curvature, -np.einsum("ni,n->i", weighted, apart), rcond=_WEAKEST
        )
        to_planning, is_firm = to_planning @ _motion(step, level), bool(rank == 6)
        if np.linalg.norm(step) < _SETTLED_MM * level.planning.spacing_mm[0] / FINEST_MM:
            break
    return Fit(inverse(to_planning), is_firm)


def _motion(step_mm: FloatArray, level: _Level) -> FloatArray:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(step_mm[3:] / level.radius_mm).as_matrix()
    matrix[:3, 3] = step_mm[:3] + level.centre_mm - matrix[:3, :3] @ level.centre_mm
    return matrix


def _likeness(level: _Level, matrix: FloatArray) -> float:
    """A small overlap is alike by chance more easily, and so counts for less."""
    apart = level.differences(inverse(matrix))
    if (shared := np.isfinite(apart)).sum() < _FEWEST_POINTS:
        return -np.inf
    explained = 1 - np.abs(apart[shared]).mean() / max(float(level.hu.std()), _NOISE_HU)
    return float(explained * shared.mean() ** 0.25 if explained > 0 else explained)
