"""The CT, the dose and the structures, packed small for the report's viewer."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.evaluation.dvh import Dvh
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.interpolation import resampled

_VOXELS = 3e6  # of the CT, and at most of the dose
_BORDER_MM = 15.0
# The HU that the CT's stored values stand for: fine in soft tissue, and coarse elsewhere.
_HU_LEVELS = np.concatenate(
    [np.arange(-1000, -200, 50), np.arange(-200, 300, 10), np.arange(300, 3001, 100)]
)


@dataclass(frozen=True, eq=False)
class Shown:
    name: str
    colour: tuple[int, int, int] | None
    shape: Shape
    dvh: Dvh
    scenarios: Sequence[Dvh] = ()  # under set-up and range errors


@dataclass(frozen=True, eq=False)
class Scene:
    ct: Volume
    dose: Volume
    structures: Sequence[Shown]
    target: Shape | None


def packed(scene: Scene, colours: Sequence[str], reference_gy: float) -> dict[str, Any]:
    """What `viewer.js` reads. Isodose lines are drawn at shares of `reference_gy`."""
    low, high = scene.dose.grid.bounds_mm
    grid = _thinned(scene.ct.grid.crop(low - _BORDER_MM, high + _BORDER_MM)[0])
    edges = (_HU_LEVELS[1:] + _HU_LEVELS[:-1]) / 2
    level_of = np.searchsorted(edges, np.arange(-1000, 3001, 5)).astype(np.uint8)
    hu = np.clip(resampled(scene.ct, grid, -1000), -1000, 3000)
    dose_grid, top = _thinned(scene.dose.grid), max(float(scene.dose.values.max()), 1e-6)
    rois = []
    for one, colour in zip(scene.structures, colours, strict=True):
        box = grid.crop(*(np.array(one.shape.bounds_mm) + np.outer([-1, 1], grid.spacing_mm)))[0]
        shares = rasterise(one.shape, box)
        # An ROI that fills no voxel by half is still drawn.
        rois.append(
            _volume(box, 15 * shares / max(shares.max(initial=0), 1e-6)) | {"colour": colour}
        )
    hottest = scene.dose.grid.centres_mm(np.array([scene.dose.values.argmax()]))[0]
    return {
        "ct": _volume(grid, level_of[((hu + 1002.5) / 5).astype(np.int16)]),
        "hu": _HU_LEVELS.tolist(),
        "dose": _volume(dose_grid, resampled(scene.dose, dose_grid) * (255 / top)),
        "gyPerLevel": top / 255,
        "referenceGy": reference_gy,
        "rois": rois,
        "start": (np.mean(scene.target.bounds_mm, axis=0) if scene.target else hottest).tolist(),
        "hottest": hottest.tolist(),
    }


def _thinned(grid: Grid) -> Grid:
    """Within the budget of voxels. The finest axes give way first."""
    spacing, (low, high) = np.array(grid.spacing_mm), grid.bounds_mm
    step = float(spacing.min())
    while np.prod((high - low) / np.maximum(spacing, step)) > _VOXELS:
        step *= 1.05
    return grid.covering(low + spacing / 2, high - spacing / 2, vector(np.maximum(spacing, step)))


def _volume(grid: Grid, values: FloatArray | IntArray) -> dict[str, Any]:
    data = zlib.compress(np.rint(values).astype(np.uint8).tobytes(), 3)
    return {
        "origin": grid.origin_mm,
        "spacing": grid.spacing_mm,
        "size": grid.shape[::-1],
        "data": base64.b64encode(data).decode(),
    }
