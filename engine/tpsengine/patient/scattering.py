"""How much matter scatters ions, relative to the same water-equivalent thickness of water.

Tissue follows from its stopping power alone. Metal scatters up to 14 times as much, and often
fills only part of a voxel, which then has the stopping power of bone. So what it adds to tissue's
scattering is kept in a volume of its own.
"""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.raytrace import trace
from tpsengine.packs.basics import Pack, maximum, minimum
from tpsengine.parallel import inlined
from tpsengine.patient.materials import METAL_STOPPING_POWER, scattering_by_stopping_power

_LIKE_WATER = 1.1  # the stopping power of the tissue that scatters as water does
_MOST_IN_TISSUE = METAL_STOPPING_POWER / _LIKE_WATER


@inlined
def tissue_scattering(power: float, least: float) -> float:
    """Cortical bone, at a stopping power of 1.65, scatters half as much again as water."""
    return min(max(power / _LIKE_WATER, least), _MOST_IN_TISSUE)


@inlined
def tissue_scatterings(power: Pack, least: float) -> Pack:
    return minimum(maximum(power * (1 / _LIKE_WATER), least), _MOST_IN_TISSUE)


def metal_excess(power: FloatArray, scattering: float | None = None) -> FloatArray:
    """What 1 mm adds to `tissue_scattering`, in mm of water.

    Matter whose `scattering` is not known is the metal that has its stopping power.
    """
    if scattering is not None:
        return np.asarray(power * max(scattering - _MOST_IN_TISSUE, 0.0), np.float32)
    excess, dense = np.zeros(power.shape, np.float32), power > METAL_STOPPING_POWER
    beyond = scattering_by_stopping_power(power[dense]) - _MOST_IN_TISSUE
    excess[dense] = power[dense] * np.maximum(beyond, 0)
    return excess


def trimmed(excess: Volume) -> Volume | None:
    """The box round all metal, or None if there is none."""
    grid, is_metal = excess.grid, excess.values > 0
    if not is_metal.any():
        return None
    others = (0, 1), (0, 2), (1, 2)
    ends = [grid.axis_mm(axis)[is_metal.any(axis=others[axis])][[0, -1]] for axis in range(3)]
    low, high = np.transpose(ends)
    box, where = grid.crop(low, high)
    return Volume(box, excess.values[where].copy())


def metal_in_view(
    excess: Volume,
    rays: tuple[FloatArray, FloatArray],
    first_mm: float,
    step_mm: float,
    depths_mm: FloatArray,
    places: FloatArray,
) -> FloatArray:
    """`View.metal` at `places`, which are u, v and z in nodes of the lattice of `depths_mm`.

    That is (planes, v, u), and was traced along `rays` from `first_mm` in steps of `step_mm`.
    """
    from scipy.ndimage import map_coordinates

    planes, (points, directions) = len(depths_mm), rays
    passed = trace(excess, points, directions, first_mm, step_mm * (planes - 1), 2)
    hit = np.flatnonzero(passed[1] > passed[0])
    if not len(hit):
        return np.zeros((0, places.shape[1]), np.float32)
    passed = trace(excess, points[hit], directions[hit], first_mm, step_mm, planes)
    gains, depths = np.diff(passed, axis=0), depths_mm.reshape(planes, -1)[:, hit]
    found, lattice = [], np.zeros(depths_mm.shape, np.float32)
    for weights in (gains, gains * (depths[1:] + depths[:-1]) / 2):
        lattice.reshape(planes, -1)[1:, hit] = step_mm**2 * _third_moments(weights)
        found.append(map_coordinates(lattice, places[::-1], order=1))
    return np.array([found[0], found[1] / np.maximum(found[0], 1e-9)], np.float32)


def _third_moments(gains: FloatArray) -> FloatArray:
    """Behind each step, the sum of the gains so far times their distance squared, in steps."""
    angle = np.cumsum(gains, axis=0, dtype=np.float64)
    covariance = np.cumsum(angle - gains / 2, axis=0)
    return np.asarray(np.cumsum(2 * covariance - angle + gains / 3, axis=0))
