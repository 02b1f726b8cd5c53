"""Dose-volume histograms, from the dose interpolated inside the contours.

Each slab of a structure is cut into small boxes. A box adds its volume not at one dose, but evenly
over the doses that the gradient gives it, so a small ROI's histogram has no steps.
"""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Grid, Volume
from tpsengine.geometry.interpolation import between, trilinear
from tpsengine.geometry.slabs import Slab
from tpsengine.parallel import each, kernel, pieces

_BOXES = 2e5  # in a structure, unless it holds more voxels than that
_PIXELS = 1e7  # in the bounding boxes of all its slabs
_FINEST_MM = 0.02
_BINS = 10_000


@dataclass(frozen=True, eq=False)
class Dvh:
    """A cumulative histogram. Off the dose grid, and where it holds NaN, the dose counts as 0."""

    volume_cc: float
    outside_cc: float  # of that volume
    min_gy: float
    max_gy: float
    mean_gy: float
    doses_gy: FloatArray  # rising from 0
    percents: FloatArray  # of the volume that gets at least each dose

    def dose_gy(self, percent: float) -> float:
        """The least dose in the hottest `percent` of the volume."""
        if not 0 < percent < 100:
            return self.max_gy if percent <= 0 else self.min_gy
        if percent > 100 * (1 - self.outside_cc / self.volume_cc):
            return 0.0
        # The last bin edge at which this much of the volume is left.
        at = max(int(np.searchsorted(-self.percents, -percent, side="right")) - 1, 0)
        dose = np.interp(-percent, -self.percents[at : at + 2], self.doses_gy[at : at + 2])
        return float(np.clip(dose, self.min_gy, self.max_gy))

    def percent(self, dose_gy: float) -> float:
        """The share of the volume that gets at least a dose."""
        if not self.min_gy < dose_gy <= self.max_gy:
            return 100.0 * (dose_gy <= self.min_gy)
        return float(np.interp(dose_gy, self.doses_gy, self.percents))


def dose_volume_histogram(dose: Volume, shape: Shape) -> Dvh | None:
    """None if the shape encloses no volume."""
    if not shape.encloses_volume:
        return None
    values, grid = np.ascontiguousarray(dose.values, np.float32), dose.grid
    top = max(float(np.nanmax(values)), 1e-6) * (1 + 1e-6)
    # An ROI in distant parts gets small boxes too, as long as the space between them is affordable.
    spanned = sum(float(np.ptp(slab.edges_mm[:, :2], axis=0).prod()) for slab in shape.slabs)
    step = max((1000 * shape.volume_cc / _BOXES) ** (1 / 3), (spanned / _PIXELS) ** 0.5, _FINEST_MM)
    # An even number of boxes in a voxel keeps each between the same eight centres.
    parts = np.maximum(2 * np.rint(np.array(grid.spacing_mm) / step / 2), 1)

    def accumulate(part: slice) -> tuple[FloatArray, FloatArray]:
        bends, found = np.zeros(_BINS + 3), np.array([0, 0, np.inf, -np.inf, 0])
        for slab in shape.slabs[part]:
            _add_slab(values, grid, slab, parts, _BINS / top, bends, found)
        return bends, found

    bends, found = map(np.array, zip(*each(accumulate, pieces(len(shape.slabs), 8)), strict=True))
    inside, integral, outside = found[:, [0, 1, 4]].sum(axis=0) / 1000
    if not (volume := inside + outside):
        return None
    bins = np.maximum(np.cumsum(bends.sum(axis=0))[: _BINS + 1], 0)
    above = np.cumsum(bins[::-1])[::-1]
    percents = 100 * inside / volume * above / max(above[0], 1e-30)
    percents[0] = 100
    return Dvh(
        volume_cc=float(volume),
        outside_cc=float(outside),
        min_gy=0.0 if outside else float(found[:, 2].min()),
        max_gy=max(float(found[:, 3].max()), 0.0),
        mean_gy=float(integral / volume),
        doses_gy=np.linspace(0, top, _BINS + 1),
        percents=percents,
    )


def _add_slab(
    dose: FloatArray,
    grid: Grid,
    slab: Slab,
    parts: FloatArray,
    bins_per_gy: float,
    bends: FloatArray,
    found: FloatArray,
) -> None:
    """`found` has the mm³ with dose, its integral, least and greatest, and the mm³ without."""
    spacing, origin = np.array(grid.spacing_mm), np.array(grid.origin_mm)
    # From here on places are in voxels, from the first centre.
    edges = (slab.edges_mm - np.tile(origin[:2], 2)) / np.tile(spacing[:2], 2)
    heights = (np.array([slab.bottom_mm, slab.top_mm]) - origin[2]) / spacing[2]
    bottom, top = np.clip(heights, -0.5, grid.shape[0] - 0.5)
    limit, in_plane = np.array(grid.shape[:0:-1]) * parts[:2], parts[:2]
    first = np.clip(np.floor((edges[:, :2].min(axis=0) + 0.5) * in_plane), 0, limit)
    columns, rows = (
        np.clip(np.ceil((edges[:, :2].max(axis=0) + 0.5) * in_plane), 0, limit) - first
    ).astype(int)
    if top - bottom < 1e-9 or not (rows and columns):
        found[4] += slab.area_mm2 * (slab.top_mm - slab.bottom_mm)
        return
    own, corner = Slab(bottom, top, edges), first / in_plane - 0.5
    lines = max(4, round(spacing[1] / parts[1] / 0.1))
    shares = own.shares(corner, 1 / in_plane, (rows, columns), lines)
    layers = int(np.ceil((top - bottom) * parts[2] - 1e-6)) or 1
    box = np.append(1 / in_plane, (top - bottom) / layers)
    start, mm3 = np.append(corner, bottom), float((box * spacing).prod())
    _add_boxes(dose, shares, start, box, layers, mm3, bins_per_gy, bends, found)
    area = float(shares.sum(dtype=np.float64) * (box * spacing)[:2].prod())
    found[4] += area * spacing[2] * max(np.ptp(heights) - (top - bottom) - 1e-6, 0)
    if (edges[:, :2] < -0.5001).any() or (edges[:, :2] > limit / in_plane - 0.4999).any():
        found[4] += max(slab.area_mm2 - area, 0) * (slab.top_mm - slab.bottom_mm)
    # Between centres the dose is straight, so its extremes lie at a centre or on the surface.
    node = np.ceil(corner)
    nx, ny = (int(n) for n in np.ceil(np.array([columns, rows]) / in_plane) + 1)
    centres = own.shares(node - 0.5, np.ones(2), (ny, nx), 1)
    planes = np.concatenate([[bottom], np.arange(np.ceil(bottom), top), [top]])
    _add_extremes(dose, edges, shares, start, box, centres, node, planes, found)


@kernel
def _add_boxes(
    dose: FloatArray,
    shares: FloatArray,
    start: FloatArray,
    box: FloatArray,
    layers: int,
    mm3: float,
    bins_per_gy: float,
    bends: FloatArray,
    found: FloatArray,
) -> None:
    """The running sum of `bends` is the volume in each bin."""
    nz, ny, nx = dose.shape
    volume = integral = 0.0
    least, greatest = found[2], found[3]
    for c in range(layers):
        k, k1, fz, _ = between(start[2] + (c + 0.5) * box[2], nz)
        for b in range(shares.shape[0]):
            j, j1, fy, _ = between(start[1] + (b + 0.5) * box[1], ny)
            for a in range(shares.shape[1]):
                if shares[b, a] < 1e-5:
                    continue
                i, i1, fx, _ = between(start[0] + (a + 0.5) * box[0], nx)
                x00, x01 = dose[k, j, i1] - dose[k, j, i], dose[k, j1, i1] - dose[k, j1, i]
                x10, x11 = dose[k1, j, i1] - dose[k1, j, i], dose[k1, j1, i1] - dose[k1, j1, i]
                d00, d01 = dose[k, j, i] + fx * x00, dose[k, j1, i] + fx * x01
                d10, d11 = dose[k1, j, i] + fx * x10, dose[k1, j1, i] + fx * x11
                lower, upper = d00 + fy * (d01 - d00), d10 + fy * (d11 - d10)
                value = lower + fz * (upper - lower)
                if np.isnan(value):
                    found[4] += shares[b, a] * mm3
                    continue
                along_x = (1 - fz) * (x00 + fy * (x01 - x00)) + fz * (x10 + fy * (x11 - x10))
                along_y = (1 - fz) * (d01 - d00) + fz * (d11 - d10)
                spread = (along_x * box[0]) ** 2 + (along_y * box[1]) ** 2
                # A box that is a whole voxel stands on its centre, and the centres spread already.
                spread = spread * (box[0] < 1) + ((upper - lower) * box[2]) ** 2 * (box[2] < 0.99)
                middle = value * bins_per_gy
                half = min(np.sqrt(spread) / 2 * bins_per_gy, middle, len(bends) - 3 - middle)
                weight = shares[b, a] * mm3
                if half < 0.5:
                    bends[int(middle)] += weight
                    bends[int(middle) + 1] -= weight
                else:
                    for place, height in ((middle - half, weight), (middle + half, -weight)):
                        late = place - int(place)
                        bends[int(place)] += (1 - late) * height / (2 * half)
                        bends[int(place) + 1] += late * height / (2 * half)
                volume += weight
                integral += weight * value
                if shares[b, a] > 0.999 or greatest < least:
                    least, greatest = min(least, value), max(greatest, value)
    found[0] += volume
    found[1] += integral
    found[2], found[3] = least, greatest


@kernel
def _add_extremes(
    dose: FloatArray,
    edges: FloatArray,
    shares: FloatArray,
    start: FloatArray,
    box: FloatArray,
    centres: FloatArray,
    node: FloatArray,
    planes: FloatArray,
    found: FloatArray,
) -> None:
    for j in range(centres.shape[0]):
        for i in range(centres.shape[1]):
            if centres[j, i] > 0.5:
                _look(dose, node[0] + i, node[1] + j, planes, found)
    rows, columns = shares.shape
    for e in range(len(edges)):
        dx, dy = edges[e, 2] - edges[e, 0], edges[e, 3] - edges[e, 1]
        count = min(int(4 * max(abs(dx), abs(dy))) + 1, 8192)
        for n in range(count):
            x, y = edges[e, 0] + dx * n / count, edges[e, 1] + dy * n / count
            a, b = (x - start[0]) / box[0], (y - start[1]) / box[1]
            if -0.01 < a < columns + 0.01 and -0.01 < b < rows + 0.01:
                # A line of no width, such as a keyhole's channel, is no part of the surface.
                beside = 0.0
                for da, db in ((-0.01, -0.01), (-0.01, 0.01), (0.01, -0.01), (0.01, 0.01)):
                    beside += shares[min(int(b + db), rows - 1), min(int(a + da), columns - 1)]
                if beside > 1e-3:
                    _look(dose, x, y, planes, found)


@kernel
def _look(dose: FloatArray, x: float, y: float, planes: FloatArray, found: FloatArray) -> None:
    for z in planes:
        value = trilinear(dose, x, y, z)
        if not np.isnan(value):
            found[2], found[3] = min(found[2], value), max(found[3], value)
