"""The patient, as the dose engine sees one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.errors import InputError, TooLargeError
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, Volume
from tpsengine.geometry.margins import with_neighbours
from tpsengine.geometry.outline import SKIN_HU
from tpsengine.memory import require_memory
from tpsengine.parallel import each
from tpsengine.patient.calibration import Calibration
from tpsengine.patient.materials import METAL_STOPPING_POWER
from tpsengine.patient.scattering import metal_excess, trimmed

MOST_VOXELS = 200_000_000
_BYTES_PER_VOXEL = 120  # at the peak of a dose calculation
_METAL_HU, _SATURATED_HU = 2900, 3071
_METAL_LINES_MM = 0.02  # to rasterise it with: that much gold is 0.2 mm of water
_METAL_POINTS = 3000
_TELLING_EXCESS = 2.0  # a voxel with a third of titanium, or 2 % of gold
_BEYOND_CT_MM = 400.0  # how far a couch is followed out of the image


@dataclass(frozen=True, eq=False)
class Override:
    """A region whose stopping power is known better than the CT tells it."""

    shape: Shape
    stopping_power: float | None  # None keeps the CT's
    anywhere: bool  # else only where there is matter already
    scattering: float | None = None  # as `materials.scattering`. None: as its stopping power says

    @property
    def excess(self) -> float:
        """Its `metal_excess`."""
        return float(metal_excess(np.array([self.stopping_power or 0.0]), self.scattering)[0])


@dataclass(frozen=True, eq=False)
class Patient:
    """Matter to trace rays through, and the voxels that take dose.

    A dose is a vector with one value for each of `voxels`.
    """

    stopping_power: Volume  # 0 outside the outline and the supports
    from_ct: Volume  # the same, before any override
    metal_excess: Volume | None  # of scattering, in the box round all metal
    grid: Grid  # the dose grid
    voxels: IntArray  # flat indices: those that touch the outline, and their neighbours
    inside: BoolArray  # the former. The dose at the skin is interpolated from both.
    centres_mm: FloatArray  # (voxels, 3)
    known: Grid  # the CT, less the ends where the tissue goes on past the outline
    metal_mm: FloatArray  # (n, 3): a sample of the places that are as dense as metal
    saturated_cc: float  # of matter whose HU are beyond the CT's scale or the calibration

    @cached_property
    def solid_mm(self) -> FloatArray:
        """Points on the surface of the outline and the supports."""
        grid = self.stopping_power.grid
        strides = [max(int(3 / step), 1) for step in grid.spacing_mm[::-1]]
        solid = self.stopping_power.values[tuple(slice(None, None, n) for n in strides)] > 0
        surface = np.argwhere(solid & with_neighbours(~solid, beyond=True)) * strides
        return grid.centres_mm(np.ravel_multi_index(tuple(surface.T), grid.shape))

    def subset(self, which: IntArray) -> "Patient":
        """The same matter, with only some of the voxels taking dose."""
        return replace(
            self,
            voxels=self.voxels[which],
            inside=self.inside[which],
            centres_mm=self.centres_mm[which],
        )

    def thinned(self) -> BoolArray:
        """One voxel in 13, on a lattice with no preferred axis."""
        k, j, i = np.ogrid[tuple(map(slice, self.grid.shape))]
        lattice = ((3 * j + i) % 13).astype(np.int8) == (-9 * k % 13).astype(np.int8)
        return np.asarray(lattice.ravel()[self.voxels])

    def volume(self, dose: FloatArray) -> Volume:
        values = np.zeros(self.grid.shape, np.float32)
        values.ravel()[self.voxels] = dose
        return Volume(self.grid, values)


def build_patient(
    ct: Volume,
    calibration: Calibration,
    outline: Shape,
    supports: Sequence[Shape],
    grid_mm: float,
    overrides: Sequence[Override] = (),
) -> Patient:
    """Convert a CT inside the outline and supports, and lay a dose grid over the outline.

    Where overrides overlap, the first one wins.
    """
    body = ct.grid.crop(*outline.bounds_mm)[0]
    if not body.size:
        raise InputError(
            "The external contour lies outside the CT. Check that the two belong together."
        )
    grid = ct.grid.covering(*body.bounds_mm, (grid_mm, grid_mm, grid_mm))
    if grid.size > MOST_VOXELS:
        raise TooLargeError(
            f"A dose grid of {grid_mm:g} mm would have {grid.size:,} voxels, and the limit is "
            f"{MOST_VOXELS:,}. Raise grid_mm."
        )
    require_memory(grid.size * _BYTES_PER_VOXEL, f"A dose grid of {grid_mm:g} mm", "Raise grid_mm.")

    shapes = [outline, *supports]
    lows, highs = zip(*(shape.bounds_mm for shape in shapes), strict=True)
    part, where = ct.grid.crop(np.min(lows, axis=0), np.max(highs, axis=0))
    matter = np.zeros(part.shape, bool)
    for shape in shapes:
        matter |= rasterise(shape, part) >= 0.5
    hu, stopping_power = ct.values[where], np.zeros(part.shape, np.float32)

    def convert(k: int) -> None:
        inside = matter[k]
        stopping_power[k][inside] = np.interp(
            hu[k][inside], calibration.hu, calibration.stopping_power
        )

    each(convert, range(part.shape[0]))
    volume, trusted, metals = Volume(part, stopping_power), matter, []
    excess = trimmed(Volume(part, metal_excess(stopping_power)))
    if overrides:
        volume, excess, trusted = _overridden(volume, excess, matter, overrides, ct.grid)
        if any(one.excess or (one.stopping_power or 0) > METAL_STOPPING_POWER for one in overrides):
            heavy = volume.values > METAL_STOPPING_POWER
            heavy[_within(part, volume.grid)] &= ~trusted
            if excess:
                heavy[_within(excess.grid, volume.grid)] |= excess.values > _TELLING_EXCESS
            metals.append(_some_centres(volume.grid, heavy))
    if not volume.values.any():
        raise InputError(
            "There is no matter inside the external contour. Check it and the CT calibration."
        )
    touching = rasterise(outline, grid) > 0
    voxels = np.flatnonzero(with_neighbours(touching))
    saturated = trusted & (hu > min(calibration.hu[-1], _SATURATED_HU - 1))
    return Patient(
        stopping_power=volume,
        from_ct=Volume(part, stopping_power),
        metal_excess=excess,
        grid=grid,
        voxels=voxels,
        inside=touching.ravel()[voxels],
        centres_mm=grid.centres_mm(voxels),
        known=_known(ct, where, matter),
        metal_mm=np.concatenate([_some_centres(part, trusted & (hu > _METAL_HU)), *metals]),
        saturated_cc=int(np.count_nonzero(saturated)) * part.voxel_cc,
    )


def _some_centres(grid: Grid, marked: BoolArray) -> FloatArray:
    voxels = np.flatnonzero(marked)
    return grid.centres_mm(voxels[:: len(voxels) // _METAL_POINTS + 1])


def _within(part: Grid, whole: Grid) -> tuple[slice, ...]:
    low, high = part.bounds_mm
    return whole.crop(low + 1e-3, high - 1e-3)[1]


def _overridden(
    from_ct: Volume,
    ct_excess: Volume | None,
    matter: BoolArray,
    overrides: Sequence[Override],
    ct: Grid,
) -> tuple[Volume, Volume | None, BoolArray]:
    """The stopping powers, perhaps on a larger grid, and metal's excess of scattering.

    The mask says where on the given grid the CT's values hold.
    """
    part, (first, last) = from_ct.grid, ct.bounds_mm
    corners = [*(np.array(part.bounds_mm) + np.outer([0.5, -0.5], part.spacing_mm))]
    corners += [corner for one in overrides if one.anywhere for corner in one.shape.bounds_mm]
    reached = np.clip(corners, first - _BEYOND_CT_MM, last + _BEYOND_CT_MM)
    grid = part.covering(reached.min(axis=0), reached.max(axis=0), part.spacing_mm)
    require_memory(22 * grid.size, "The overridden ROIs", "Check how far they reach beyond the CT.")
    inner = _within(part, grid)
    own, is_matter = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, bool)
    own[inner], is_matter[inner] = from_ct.values, matter
    given, excess, taken, kept = (np.zeros(grid.shape, np.float32) for _ in range(4))
    for one in overrides:
        box, where = grid.crop(*one.shape.bounds_mm)
        filled = (
            rasterise(one.shape, box, _METAL_LINES_MM) if one.excess else rasterise(one.shape, box)
        )
        shares = np.minimum(filled, 1 - taken[where] - kept[where])
        if one.stopping_power is None:
            kept[where] += shares
        else:
            shares *= one.anywhere | is_matter[where]
            taken[where] += shares
            given[where] += shares * np.float32(one.stopping_power)
            excess[where] += shares * np.float32(one.excess)
    given += (1 - np.minimum(taken, 1)) * own
    if ct_excess:
        where = _within(ct_excess.grid, grid)
        excess[where] += (1 - np.minimum(taken[where], 1)) * ct_excess.values
    return Volume(grid, given), trimmed(Volume(grid, excess)), matter & (taken[inner] < 0.5)


def _known(ct: Volume, where: tuple[slice, ...], matter: BoolArray) -> Grid:
    low, high = ct.grid.bounds_mm
    filled, step = np.flatnonzero(matter.any(axis=(1, 2))), ct.grid.spacing_mm[2]
    for bound, end, onward in ((low, filled[0], -1), (high, filled[-1], 1)):
        # Two slices on, so that the blur of a rounded end does not count.
        beyond = np.clip(where[0].start + end + 2 * onward, 0, ct.grid.shape[0] - 1)
        if np.mean(ct.values[beyond][where[1:]][matter[end]] > SKIN_HU) > 0.5:
            bound[2] = ct.grid.axis_mm(2)[where[0].start + end] + onward * step / 4
    return ct.grid.crop(low, high)[0]
