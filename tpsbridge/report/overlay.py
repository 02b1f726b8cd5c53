"""A repeat CT and its planning CT over each other, as pictures of three planes."""

import base64
from dataclasses import dataclass

import numpy as np

from tpsbridge.case.model import Case
from tpsengine.arrays import FloatArray
from tpsengine.geometry.outline import SKIN_HU
from tpsengine.geometry.transforms import inverse, mapped

# Each plane's title, its axes to the right and downwards, and the sides at its left and top.
_PLANES = ("Axial", 0, 1, "R", "A"), ("Coronal", 0, 2, "R", "S"), ("Sagittal", 1, 2, "A", "S")
_PIXELS, _BORDER_MM = 480, 15.0
_HU, _GREYS = (-1000, -200, 300, 1200), (0, 60, 215, 255)  # lung, soft tissue and bone all show


@dataclass(frozen=True)
class Overlay:
    title: str
    left: str
    top: str
    png: str  # in base 64


def overlays(case: Case, centre_mm: FloatArray) -> list[Overlay]:
    """The repeat CT is green and the planning CT magenta, so they are grey where they agree."""
    if not (case.alignment and (planning := case.alignment.planning)):
        return []
    from imagecodecs import png_encode

    from tpsbridge.registration.scans import AIR_HU, sampled

    found, (low, high) = [], _body_box(case)
    step_mm = float((high - low).max()) / _PIXELS
    for title, across, down, left, top in _PLANES:
        columns, rows = (np.arange(low[n], high[n], step_mm) for n in (across, down))
        points = np.tile(centre_mm.astype(float), (len(rows), len(columns), 1))
        points[..., across], points[..., down] = columns, rows[:: -1 if down == 2 else 1, None]
        flat = points.reshape(-1, 3)
        then = sampled(planning.ct, mapped(inverse(case.alignment.matrix), flat), AIR_HU)
        greys = np.interp([then, sampled(case.ct, flat, AIR_HU), then], _HU, _GREYS)
        picture = np.ascontiguousarray(greys.T.astype(np.uint8)).reshape(points.shape)
        found.append(Overlay(title, left, top, base64.b64encode(png_encode(picture)).decode()))
    return found


def _body_box(case: Case) -> tuple[FloatArray, FloatArray]:
    grid, inside = case.ct.grid, case.ct.values[:, ::4, ::4] > SKIN_HU
    low, high = map(np.array, grid.bounds_mm)
    for axis, others in enumerate(((0, 1), (0, 2))):
        if len(found_mm := grid.axis_mm(axis)[::4][inside.any(axis=others)]):
            low[axis], high[axis] = found_mm[0] - _BORDER_MM, found_mm[-1] + _BORDER_MM
    return low, high
