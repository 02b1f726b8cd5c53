"""The structures of an anatomy on the voxels that take dose."""

from collections.abc import Iterable

import numpy as np

from tpsbridge.case.anatomy import Anatomy, Structure
from tpsengine.arrays import FloatArray, IntArray
from tpsengine.geometry.margins import distances_mm, rasterise_with_margin
from tpsengine.optimisation.points import Points, points_in

_MAY_BE_OUTSIDE = 0.03


class Shares:
    """Each structure's share of the patient's voxels, rasterised once for each margin."""

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy, self.voxel_cc = anatomy, anatomy.patient.grid.voxel_cc
        self._distances: dict[Structure, FloatArray] = {}
        self._points: dict[Structure, tuple[IntArray, Points] | None] = {}
        self._shares: dict[tuple[Structure, float], FloatArray] = {}

    def of(self, name: str, margin_mm: float | None = None) -> FloatArray:
        key = self.anatomy.find(name), margin_mm or 0.0
        if key not in self._shares:
            patient = self.anatomy.patient
            shares = rasterise_with_margin(key[0].shape, patient.grid, key[1])
            self._shares[key] = shares.ravel()[patient.voxels] * patient.inside
        return self._shares[key]

    def points(self, name: str) -> tuple[IntArray, Points] | None:
        """As `points_in`."""
        if (structure := self.anatomy.find(name)) not in self._points:
            self._points[structure] = points_in(structure.shape, self.anatomy.patient)
        return self._points[structure]

    def distances_mm(self, name: str) -> FloatArray:
        """Of each voxel from a structure's surface, and 0 inside it."""
        if (structure := self.anatomy.find(name)) not in self._distances:
            patient = self.anatomy.patient
            found = distances_mm(structure.shape, patient.grid)
            self._distances[structure] = found.ravel()[patient.voxels]
        return self._distances[structure]

    def volume_cc(self, name: str) -> float:
        return self.cc(self.of(name))

    def cc(self, shares: FloatArray) -> float:
        return float(shares.sum(dtype=np.float64)) * self.voxel_cc

    def outside_notes(self, names: Iterable[str]) -> list[str]:
        structures = dict.fromkeys(map(self.anatomy.find, names))
        shares = {
            one.name: self.share_outside(self.anatomy.name_of(one))
            for one in structures
            if one is not self.anatomy.outline
        }
        return [
            f'{100 * share:.0f} % of "{name}" lies outside the external contour or the CT, and '
            "counts as 0 Gy."
            for name, share in shares.items()
            if share > _MAY_BE_OUTSIDE
        ]

    def share_outside(self, name: str) -> float:
        """How much of a structure lies outside the outline or the CT."""
        drawn_cc = self.anatomy.find(name).shape.volume_cc
        return 1 - self.volume_cc(name) / drawn_cc if drawn_cc else 1.0
