"""A spectrum's point kernel as cones, and the transport of energy along them.

After Ahnesjö, "Collapsed cone convolution of radiant energy for photon dose calculation in
heterogeneous media". Each cone deposits its energy exponentially in radiological distance.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.dose.photons.kernel_table import MOMENTS
from tpsengine.dose.photons.point_kernels import ENERGIES_MEV, SCATTER_REACH_MM
from tpsengine.machines.linacs.model import Pairs
from tpsengine.machines.linacs.water import attenuation_per_mm
from tpsengine.parallel import kernel, uncounted

# Cones round each band. They are multiples of four, so that a square field stays square.
_ELECTRON_CONES, _SCATTER_CONES = (4, 8, 8, 4), (4, 8, 8, 12, 12, 8, 4)
_TYPICAL_MM = 80.0  # the depth whose spectrum shapes the kernel
RELEASE_STEP_MM = 2.0


@dataclass(frozen=True, eq=False)
class Cones:
    """One part of the kernel."""

    directions: FloatArray  # (cones, 3), as z, y and x
    shares: FloatArray
    per_mm: FloatArray
    release: FloatArray  # by depth in water, over the electrons' at the surface

    def deposited(self, released: FloatArray, thickness_mm: FloatArray) -> FloatArray:
        """In a lattice of cubes, from the energy that each releases for its mass."""
        total, leading = np.zeros_like(released), np.abs(self.directions).argmax(axis=1)
        for axis in np.unique(leading):
            order, own = [axis, *(n for n in range(3) if n != axis)], leading == axis
            ways = self.directions[own][:, order]
            length = 1 / np.abs(ways[:, :1])
            cones = np.column_stack(
                [ways * length, self.shares[own], self.per_mm[own] * length.T[0]]
            )
            source, thickness = (
                np.ascontiguousarray(one.transpose(order)) for one in (released, thickness_mm)
            )
            total += _sweep(source, thickness, np.ascontiguousarray(cones)).transpose(
                np.argsort(order)
            )
        return total


@lru_cache(16)
def cones_of(spectrum: Pairs) -> tuple[Cones, Cones]:
    """Of the first electrons, and of scattered photons."""
    mev, fluence = np.array(spectrum).T
    table = np.array(MOMENTS)
    known = np.apply_along_axis(lambda own: np.interp(mev, ENERGIES_MEV, own), 0, table)
    per_mm = attenuation_per_mm(mev)
    depths = np.arange(0, 2000, RELEASE_STEP_MM)
    terma = fluence * per_mm * np.exp(-per_mm * depths[:, None])
    split = len(_ELECTRON_CONES)
    terma /= terma[0] @ known[:, :split, 0].sum(axis=1)
    typical = terma[round(_TYPICAL_MM / RELEASE_STEP_MM)]
    return (
        _cones(known[:, :split], terma, typical, _ELECTRON_CONES, 0.0),
        _cones(known[:, split:], terma, typical, _SCATTER_CONES, 1 / SCATTER_REACH_MM),
    )


def _cones(
    moments: FloatArray,
    terma: FloatArray,
    typical: FloatArray,
    counts: tuple[int, ...],
    tallied_per_mm: float,
) -> Cones:
    """Each band keeps its energy and its mean displacement, as they were tallied."""
    energy, ahead, across = np.tensordot(typical, moments, 1).T
    polar, per_mm = np.arctan2(across, ahead), energy / np.hypot(ahead, across) - tallied_per_mm
    shares = energy / energy.sum() * (1 + tallied_per_mm / per_mm) / counts
    round_it = np.concatenate(
        [2 * np.pi * (np.arange(count) + 0.5 * (n % 2)) / count for n, count in enumerate(counts)]
    )
    sine = np.repeat(np.sin(polar), counts)
    ways = [np.repeat(np.cos(polar), counts), sine * np.sin(round_it), sine * np.cos(round_it)]
    return Cones(
        np.column_stack(ways).round(9),
        np.repeat(shares, counts),
        np.repeat(per_mm, counts),
        (terma @ moments[:, :, 0].sum(axis=1)).astype(np.float32),
    )


@kernel
def _sweep(released: FloatArray, thickness: FloatArray, cones: FloatArray) -> FloatArray:
    """Plane by plane along the first axis. A cone is its step, its share and its attenuation."""
    planes, rows, row = released.shape
    dose, size = np.zeros_like(released), rows * row
    carried = np.empty((2, size + 2 * row + 2), np.float32)
    for cone in cones:
        carried[:] = 0
        dj, di = 1 if cone[1] > 0 else -1, 1 if cone[2] > 0 else -1
        for step in range(planes):
            k = step if cone[0] > 0 else planes - 1 - step
            before, after, at = carried[step % 2], carried[1 - step % 2, row + 1 :], row + 1
            _advance(
                (
                    before[at:],
                    before[at - di :],
                    before[at - dj * row :],
                    before[at - dj * row - di :],
                ),
                (released[k].ravel(), thickness[k].ravel()),
                cone,
                after,
                dose[k].ravel(),
            )
            # What leaves by one side must not come in by the other.
            after[row - 1 if di > 0 else 0 : size : row] = 0
    return dose


@uncounted
def _advance(
    before: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    plane: tuple[FloatArray, FloatArray],
    cone: FloatArray,
    after: FloatArray,
    dose: FloatArray,
) -> None:
    """What is carried is the dose that it would give. It nears the cell's own exponentially."""
    (a, b, c, d), (released, thickness) = before, plane
    up, across = np.float32(abs(cone[1])), np.float32(abs(cone[2]))
    share, per_mm, one = np.float32(cone[3]), np.float32(cone[4]), np.float32(1)
    half, sixth, last = np.float32(1 / 2), np.float32(1 / 6), np.float32(1 / 18)
    tiny = np.float32(1e-20)  # keeps clear of denormal numbers, on which processors crawl
    for n in range(len(dose)):
        lower, upper = a[n] + across * (b[n] - a[n]), c[n] + across * (d[n] - c[n])
        own, x = share * released[n] + tiny, per_mm * thickness[n]
        rise = one + x * (half + x * (sixth + x * last))  # about (exp(x) - 1) / x
        excess = (lower + up * (upper - lower) - own) / (one + x * rise)
        dose[n] += own + excess * rise
        after[n] = own + excess
