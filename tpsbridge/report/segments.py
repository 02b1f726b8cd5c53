"""The report's pictures of a photon plan: each beam's fluence, and its segments."""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.plans.photons import PhotonBeam, PhotonPlan

_PIXELS, _SHADES, _MOST_SHOWN = 64, 16, 60


@dataclass(frozen=True)
class Pictures:
    """Paths are in mm, with Y downwards as SVG has it."""

    box: str
    size_mm: tuple[float, float]
    greatest_mu: float
    shades: list[tuple[float, str]]  # a share of the greatest fluence, and where it is
    segments: list[tuple[float, str]]  # the MU, and the opening
    more: int  # segments that are not shown


def beam_pictures(plan: PhotonPlan) -> list[Pictures]:
    return [_pictures(beam) for beam in plan.beams]


def _pictures(beam: PhotonBeam) -> Pictures:
    corners, mu = beam.rectangles(0.0)
    (x0, y0), (x1, y1) = corners[:, ::2].min(axis=0), corners[:, 1::2].max(axis=0)
    x = np.linspace(x0, x1, _PIXELS + 1)
    y = np.unique(corners[:, 2:])

    def covered(edges: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
        return np.asarray(np.diff(np.clip(edges, low[:, None], high[:, None])) / np.diff(edges))

    fluence = covered(y, *corners.T[2:]).T @ (mu[:, None] * covered(x, *corners.T[:2]))
    levels = np.rint(_SHADES * fluence / max(fluence.max(), 1e-9))
    shades = []
    for level in range(1, _SHADES + 1):
        rows, ends = np.nonzero(np.diff(levels == level, axis=1, prepend=False, append=False))
        runs = np.column_stack([x[ends[::2]], x[ends[1::2]], y[rows[::2]], y[rows[::2] + 1]])
        shades.append((level / _SHADES, _path(runs)))
    return Pictures(
        f"{x0:g} {-y1:g} {x1 - x0:g} {y1 - y0:g}",
        (float(x1 - x0), float(y1 - y0)),
        float(fluence.max()),
        shades,
        [(one.mu, _path(beam.openings_mm(one))) for one in beam.segments[:_MOST_SHOWN]],
        max(len(beam.segments) - _MOST_SHOWN, 0),
    )


def _path(rectangles: FloatArray) -> str:
    return "".join(
        f"M{a:g} {-c:g}H{b:g}V{-d:g}H{a:g}z" for a, b, c, d in (rectangles.round(1) + 0.0).tolist()
    )
