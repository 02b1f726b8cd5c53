"""The matter that protons pass through, and the grid that they score on."""

from typing import NamedTuple

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray, Vector
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.margins import with_neighbours
from tpsengine.machines.ions.water import AIR_STOPPING_POWER, GY_MM2_PER_MEV_PER_MM
from tpsengine.packs.basics import Pack, gather, maximum, minimum, real, where, whole
from tpsengine.parallel import each, inlined
from tpsengine.patient.model import Patient

_CELL_MM, _LONGEST_STEP_MM = 5.0, 2.0
_TOP_LEVEL = 0xFFFF
# Within each of these distances of metal a step is at most an eighth of it, so that no flight
# reaches metal with steps that could skip a foil, or carries its deflection far past it.
_NEAR_METAL_MM = 8.0, 4.0, 2.0


class Box(NamedTuple):
    """A grid. Vectors are x, y, z."""

    corner_mm: Vector
    per_mm: Vector
    size: Vector


class World(NamedTuple):
    levels: IntArray  # of stopping power, flat and two to a word, so that more fit in the cache
    power_per_level: float  # relative to water
    power_scale: float
    matter: Box
    tally: Box
    low_mm: Vector  # of the box round both grids
    high_mm: Vector
    clear_mm: FloatArray  # from each cell of that box to any matter or voxel that takes dose
    step_mm: float
    near_metal: Box
    metal: FloatArray  # (voxels of that box, 2): the excess of scattering, and the longest step


def world_of(patient: Patient, power_scale: float = 1.0) -> World:
    matter, tally = patient.stopping_power, patient.grid
    corners = np.array([*matter.grid.bounds_mm, *tally.bounds_mm])
    low, high = corners.min(axis=0), corners.max(axis=0)
    busy = np.zeros(((high - low) // _CELL_MM).astype(int)[::-1] + 1, bool)

    def cells(axis: int, places_mm: FloatArray) -> IntArray:
        return np.asarray((places_mm - low[axis]) / _CELL_MM, np.int64)

    busy[tuple(cells(axis, patient.centres_mm[:, axis]) for axis in (2, 1, 0))] = True
    solid, used = matter.values > 0, []
    for axis in (2, 1, 0):
        own, starts = np.unique(cells(axis, matter.grid.axis_mm(axis)), return_index=True)
        parts = np.split(solid, starts[1:], 2 - axis)  # far quicker than `reduceat`
        solid = np.stack([part.any(axis=2 - axis) for part in parts], 2 - axis)
        used.append(own)
    busy[np.ix_(*used)] |= solid
    # A voxel reaches beyond the cell of its centre.
    widest = max(*tally.spacing_mm, *matter.grid.spacing_mm)
    clear = _CELL_MM * _cells_between(busy) - 0.87 * widest
    step_mm = float(min(_LONGEST_STEP_MM, tally.spacing_mm[0]))
    return World(
        *_levels(matter.values, power_scale),
        float(power_scale),
        _box(matter.grid),
        _box(tally),
        vector(low),
        vector(high),
        clear.astype(np.float32),
        step_mm,
        *_metal(patient.metal_excess, step_mm),
    )


def _cells_between(busy: BoolArray) -> IntArray:
    """The whole cells that lie between each cell and any busy one, along one axis at least."""
    found = np.zeros(busy.shape, np.int16)
    for _ in range(max(busy.shape)):
        if (busy := with_neighbours(busy)).all():
            break
        found += ~busy
    return found


def _levels(powers: FloatArray, power_scale: float) -> tuple[IntArray, float]:
    """A power of two for each level keeps water at exactly 1."""
    per_level = 2.0 ** np.ceil(np.log2(max(float(powers.max()), 1.0) / _TOP_LEVEL))
    levels = np.zeros((powers.size + 1) // 2 * 2, "<u2")
    planes = levels[: powers.size].reshape(powers.shape)

    def fill(n: int) -> None:
        planes[n] = np.maximum(powers[n], 0) * np.float32(1 / per_level) + np.float32(0.5)

    each(fill, range(len(planes)))
    return levels.view("<i4"), float(per_level * power_scale)


def _metal(excess: Volume | None, step_mm: float) -> tuple[Box, FloatArray]:
    if excess is None:
        return _box(Grid((0, 0, 0), (1, 1, 1), (0, 0, 0))), np.zeros((0, 2), np.float32)
    from scipy.ndimage import maximum_filter

    spacing = np.array(excess.grid.spacing_mm)
    margins = np.ceil(max(_NEAR_METAL_MM) / spacing).astype(int)
    values = np.pad(excess.values, [(n, n) for n in margins[::-1]])
    table = np.stack([values, np.full_like(values, step_mm)], axis=-1)
    for near_mm in _NEAR_METAL_MM:
        sizes = 2 * np.ceil(near_mm / spacing[::-1]).astype(int) + 1
        table[maximum_filter(values > 0, sizes), 1] = min(step_mm, near_mm / 8)
    nz, ny, nx = values.shape
    origin = vector(excess.grid.origin_mm - margins * spacing)
    return _box(Grid(origin, excess.grid.spacing_mm, (nz, ny, nx))), table.reshape(-1, 2)


def _box(grid: Grid) -> Box:
    return Box(
        vector(grid.bounds_mm[0]), vector(1 / np.array(grid.spacing_mm)), vector(grid.shape[::-1])
    )


def gy_per_mev(patient: Patient) -> float:
    return GY_MM2_PER_MEV_PER_MM / (1000 * patient.grid.voxel_cc)


@inlined
def index_at(box: Box, x: float, y: float, z: float) -> float:
    """The flat index, or -1."""
    i = np.floor((x - box.corner_mm[0]) * box.per_mm[0])
    j = np.floor((y - box.corner_mm[1]) * box.per_mm[1])
    k = np.floor((z - box.corner_mm[2]) * box.per_mm[2])
    nx, ny, nz = box.size
    inside = (i >= 0) & (j >= 0) & (k >= 0) & (i < nx) & (j < ny) & (k < nz)
    return (k * ny + j) * nx + i if inside else -1.0


@inlined
def indices_at(box: Box, x: Pack, y: Pack, z: Pack) -> Pack:
    i, j = (x - box.corner_mm[0]) * box.per_mm[0], (y - box.corner_mm[1]) * box.per_mm[1]
    k, (nx, ny, nz) = (z - box.corner_mm[2]) * box.per_mm[2], box.size
    inside = (minimum(minimum(i, j), k) >= 0) & (maximum(maximum(i - nx, j - ny), k - nz) < 0)
    return where(inside, unchecked_indices_at(box, x, y, z), -1)


@inlined
def unchecked_indices_at(box: Box, x: Pack, y: Pack, z: Pack) -> Pack:
    i, j = (x - box.corner_mm[0]) * box.per_mm[0], (y - box.corner_mm[1]) * box.per_mm[1]
    k, (nx, ny, _) = (z - box.corner_mm[2]) * box.per_mm[2], box.size
    return whole(k) * int(nx * ny) + whole(j) * int(nx) + whole(i)


@inlined
def powers_in(world: World, cell: Pack) -> Pack:
    words = gather(world.levels, maximum(cell, 0) >> 1)
    level = where(cell >= 0, (words >> ((cell & 1) << 4)) & _TOP_LEVEL, 0)
    return maximum(real(level) * world.power_per_level, AIR_STOPPING_POWER)


@inlined
def power_in(world: World, index: float) -> float:
    cell = int(index)
    level: int = (world.levels[cell >> 1] >> 16 * (cell & 1)) & _TOP_LEVEL if cell >= 0 else 0
    return max(level * world.power_per_level, AIR_STOPPING_POWER)


@inlined
def to_box_mm(world: World, x: float, y: float, z: float, u: float, v: float, w: float) -> float:
    """How far ahead a ray enters it, or -1 if it never does."""
    enters, leaves, place, direction = 0.0, np.inf, (x, y, z), (u, v, w)
    for axis in range(3):
        per_mm = 1 / (direction[axis] if abs(direction[axis]) > 1e-12 else 1e-12)
        a = (world.low_mm[axis] - place[axis]) * per_mm
        b = (world.high_mm[axis] - place[axis]) * per_mm
        enters, leaves = max(enters, min(a, b)), min(leaves, max(a, b))
    return enters if enters < leaves else -1.0


@inlined
def empty_mm(world: World, x: float, y: float, z: float, u: float, v: float, w: float) -> float:
    """How far a ray can go from within the box, and neither meet matter nor score."""
    nz, ny, nx = world.clear_mm.shape
    gone = 0.0
    while True:
        i = (x + gone * u - world.low_mm[0]) / _CELL_MM
        j = (y + gone * v - world.low_mm[1]) / _CELL_MM
        k = (z + gone * w - world.low_mm[2]) / _CELL_MM
        if not ((i > -1e-6) & (j > -1e-6) & (k > -1e-6) & (i < nx) & (j < ny) & (k < nz)):
            return gone
        clear = world.clear_mm[int(k), int(j), int(i)]
        if clear < 1:
            return gone
        gone += clear
