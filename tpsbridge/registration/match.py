"""How well two CTs agree under a transform."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tpsbridge.registration.scans import Scan, pulled
from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.geometry.transforms import inverse, mapped

_BONE_HU = 150


@dataclass(frozen=True)
class Match:
    """All but `overlap` are of the region that both CTs cover."""

    overlap: float  # the share of the smaller body that lies there
    body_dice: float
    bone_dice: float | None  # None with no bone
    correlation: float  # of the HU in and on both bodies
    mean_difference_hu: float | None  # absolute, in the same voxels


def match_of(planning: Scan, repeat: Scan, matrix: FloatArray) -> Match:
    grid, own = repeat.hu.grid, repeat.hu.values
    other = pulled(planning.hu, inverse(matrix), grid)
    covered = np.isfinite(other)
    bodies = (
        (repeat.body.values > 0.5) & covered,
        pulled(planning.body, inverse(matrix), grid) > 0.5,
    )
    shares = (
        one.sum() / scan.body.values.sum()
        for one, scan in zip(bodies, (repeat, planning), strict=True)
    )
    overlap = min(float(max(shares)), 1.0)
    if (both := ndimage.binary_dilation(bodies[0] & bodies[1]) & covered).sum() < 2:
        return Match(overlap, 0.0, None, 0.0, None)
    a, b = (one[both] - one[both].mean(dtype=float) for one in (own, other))
    return Match(
        overlap=overlap,
        body_dice=dice(*bodies) or 0.0,
        bone_dice=dice(own[both] > _BONE_HU, other[both] > _BONE_HU),
        correlation=float((a * b).sum() / max(np.sqrt((a * a).sum() * (b * b).sum()), 1e-9)),
        mean_difference_hu=float(np.abs(own[both] - other[both]).mean()),
    )


def dice(a: BoolArray, b: BoolArray) -> float | None:
    total = a.sum() + b.sum()
    return float(2 * (a & b).sum() / total) if total else None


def apart_mm(planning: Scan, a: FloatArray, b: FloatArray) -> float:
    """The root mean square distance between where two transforms put the body's points."""
    points = planning.body.grid.centres_mm(np.flatnonzero(planning.body.values)[::7])
    return float(np.sqrt(((mapped(a, points) - mapped(b, points)) ** 2).sum(axis=1).mean()))
