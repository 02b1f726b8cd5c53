"""The CT, the dose and the structures, packed small for the report's viewer."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tpsbridge.dicom.read.structures import Colour
from tpsbridge.report.isodoses import Isodose, even_lines
from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.evaluation.dvh import Dvh
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.interpolation import resampled

MOST_VOXELS = 3e6  # of the CT, and at most of the dose
_BORDER_MM = 15.0
_SKIN_HU = -500
_OTHERS = ("Physical dose", "Gy"), ("LETd", "keV/µm")
_IRRADIATED, _HIGH = 0.1, 0.6  # shares of the maximum dose
# The HU that the CT's stored values stand for: fine in soft tissue, and coarse elsewhere.
_HU_LEVELS = np.concatenate(
    [np.arange(-1000, -200, 50), np.arange(-200, 300, 10), np.arange(300, 3001, 100)]
)


@dataclass(frozen=True, eq=False)
class Drawing:
    name: str
    colour: Colour | None
    shape: Shape


@dataclass(frozen=True, eq=False)
class Shown(Drawing):
    dvh: Dvh
    scenarios: Sequence[Dvh] = ()  # under set-up and range errors


@dataclass(frozen=True, eq=False)
class Scene:
    ct: Volume
    dose: Volume
    structures: Sequence[Shown]
    target: Shape | None
    beam_numbers: Sequence[int]  # the file's, for each beam. The stops of an arc share one.
    physics: tuple[Volume, Volume] | None = None  # the physical dose, and the LET

    @property
    def hottest_mm(self) -> FloatArray:
        return np.asarray(self.dose.grid.centres_mm(np.array([self.dose.values.argmax()]))[0])

    @property
    def centre_mm(self) -> FloatArray:
        """Where its images are cut."""
        return np.mean(self.target.bounds_mm, axis=0) if self.target else self.hottest_mm


def packed(scene: Scene, colours: Sequence[str], isodoses: Sequence[Isodose]) -> dict[str, Any]:
    """What `viewer.js` reads."""
    grid, top = thinned(scene.dose.grid), max(float(scene.dose.values.max()), 1e-6)
    return backdrop(scene.ct, scene.dose, scene.structures, colours) | {
        "dose": packed_volume(grid, resampled(scene.dose, grid) * (255 / top)),
        "gyPerLevel": top / 255,
        "isodoses": [asdict(one) for one in isodoses],
        "others": [
            quantity(one, grid, *words, max(float(one.values.max()), 1e-6))
            for one, words in zip(scene.physics or (), _OTHERS, strict=False)
        ],
        "start": scene.centre_mm.tolist(),
        "hottest": scene.hottest_mm.tolist(),
    }


def backdrop(
    ct: Volume, dose: Volume, drawings: Sequence[Drawing], colours: Sequence[str]
) -> dict[str, Any]:
    """The CT and the contours, as far as a dose's grid reaches."""
    low, high = dose.grid.bounds_mm
    grid = thinned(ct.grid.crop(low - _BORDER_MM, high + _BORDER_MM)[0])
    edges = (_HU_LEVELS[1:] + _HU_LEVELS[:-1]) / 2
    level_of = np.searchsorted(edges, np.arange(-1000, 3001, 5)).astype(np.uint8)
    hu = np.clip(resampled(ct, grid, -1000), -1000, 3000)
    rois = []
    for one, colour in zip(drawings, colours, strict=True):
        box = grid.crop(*(np.array(one.shape.bounds_mm) + np.outer([-1, 1], grid.spacing_mm)))[0]
        shares = rasterise(one.shape, box)
        # An ROI that fills no voxel by half is still drawn.
        rois.append(
            packed_volume(box, 15 * shares / max(shares.max(initial=0), 1e-6)) | {"colour": colour}
        )
    return {
        "ct": packed_volume(grid, level_of[((hu + 1002.5) / 5).astype(np.int16)]),
        "hu": _HU_LEVELS.tolist(),
        "skinHu": _SKIN_HU,
        "borderMm": _BORDER_MM,
        "boxes": _boxes(Volume(grid, hu), dose),
        "rois": rois,
    }


def quantity(volume: Volume, grid: Grid, name: str, unit: str, top: float) -> dict[str, Any]:
    """What the viewer can show in place of the dose, on a scale from 0 to `top`."""
    return {
        "name": name,
        "unit": unit,
        "dose": packed_volume(grid, resampled(volume, grid) * (255 / top)),
        "gyPerLevel": top / 255,
        "isodoses": [asdict(one) for one in even_lines(top)],
    }


def _boxes(ct: Volume, dose: Volume) -> dict[str, list[list[float]]]:
    """What the planes are cropped to: the body over the length that gets dose, or the high dose."""
    top_gy, heights = dose.values.max(), ct.grid.axis_mm(2)
    irradiated = _around(dose.grid, dose.values >= _IRRADIATED * top_gy)
    slices = (heights >= irradiated[0, 2]) & (heights <= irradiated[1, 2])
    body = _around(ct.grid, (ct.values > _SKIN_HU) & slices[:, None, None])
    body[:, 2] = irradiated[:, 2]
    high = _around(dose.grid, dose.values >= _HIGH * top_gy)
    return {"body": body.tolist(), "dose": high.tolist()}


def _around(grid: Grid, inside: BoolArray) -> FloatArray:
    """The low and high corners of a box with a border. If no voxel is inside, all are."""
    if not inside.any():
        return np.array(grid.bounds_mm)
    others = ((0, 1), (0, 2), (1, 2))
    spans = [grid.axis_mm(axis)[inside.any(axis=others[axis])][[0, -1]] for axis in range(3)]
    return np.asarray(np.transpose(spans) + np.array([[-_BORDER_MM], [_BORDER_MM]]))


def thinned(grid: Grid, voxels: float = MOST_VOXELS) -> Grid:
    """Within the budget of voxels. The finest axes give way first."""
    spacing, (low, high) = np.array(grid.spacing_mm), grid.bounds_mm
    step = float(spacing.min())
    while np.prod((high - low) / np.maximum(spacing, step)) > voxels:
        step *= 1.05
    return grid.covering(low + spacing / 2, high - spacing / 2, vector(np.maximum(spacing, step)))


def packed_volume(grid: Grid, values: FloatArray | IntArray) -> dict[str, Any]:
    data = zlib.compress(np.rint(values).astype(np.uint8).tobytes(), 3)
    return {
        "origin": grid.origin_mm,
        "spacing": grid.spacing_mm,
        "size": grid.shape[::-1],
        "data": base64.b64encode(data).decode(),
    }
