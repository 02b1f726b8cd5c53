"""From IEC 61217 gantry and couch angles to DICOM patient coordinates."""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray, Vector

# Table top (X, Y, Z) to patient (x, y, z).
_TABLE_TO_PATIENT = {
    "HFS": ((1, 0, 0), (0, 0, -1), (0, 1, 0)),
    "HFP": ((-1, 0, 0), (0, 0, 1), (0, 1, 0)),
    "FFS": ((-1, 0, 0), (0, 0, -1), (0, -1, 0)),
    "FFP": ((1, 0, 0), (0, 0, 1), (0, -1, 0)),
    "HFDL": ((0, 0, -1), (-1, 0, 0), (0, 1, 0)),
    "HFDR": ((0, 0, 1), (1, 0, 0), (0, 1, 0)),
    "FFDL": ((0, 0, -1), (1, 0, 0), (0, -1, 0)),
    "FFDR": ((0, 0, 1), (-1, 0, 0), (0, -1, 0)),
}
PATIENT_POSITIONS = tuple(_TABLE_TO_PATIENT)


def image_axes(patient_position: str) -> FloatArray:
    """The directions of a row and a column in a scanner's slices: table X, and downwards."""
    to_patient = np.array(_TABLE_TO_PATIENT[patient_position], float)
    return np.array([to_patient[:, 0], 0 - to_patient[:, 2]])


def beam_axes(gantry_deg: float, couch_deg: float, patient_position: str) -> FloatArray:
    """Rows: spot +X, spot +Y and the direction of travel, in patient coordinates."""
    g, c = np.radians(gantry_deg), np.radians(-couch_deg)
    gantry = np.array([[np.cos(g), 0, np.sin(g)], [0, 1, 0], [-np.sin(g), 0, np.cos(g)]])
    couch = np.array([[np.cos(c), -np.sin(c), 0], [np.sin(c), np.cos(c), 0], [0, 0, 1]])
    to_patient = np.array(_TABLE_TO_PATIENT[patient_position]) @ couch @ gantry
    # Gantry Z points at the source, so the beam travels along -Z.
    axes = (to_patient * [1, 1, -1]).T
    # Rounded, so that one direction has the very same axes by whichever angles it is reached.
    return np.ascontiguousarray(axes.round(12) + 0.0)


@dataclass(frozen=True, eq=False)
class BeamFrame:
    """Fan coordinates: a ray keeps its (u, v), and z runs downstream from the isocentre.

    (u, v) is where the ray meets the isocentre plane. Scanning magnets sit at different
    distances, so X and Y each have their own source.
    """

    axes: FloatArray  # from `beam_axes`
    isocenter_mm: Vector
    source_distances_mm: tuple[float, float]

    def to_fan(self, points_mm: FloatArray) -> FloatArray:
        """(n, 3) patient points as (3, n) rows of u, v and z."""
        kind = points_mm.dtype
        fan: FloatArray = self.axes.astype(kind) @ (points_mm - np.array(self.isocenter_mm, kind)).T
        for axis, distance in enumerate(self.source_distances_mm):
            fan[axis] /= 1 + fan[2] / distance
        return fan

    def rays(self, u_mm: FloatArray, v_mm: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each (u, v): its point at z = 0, and its displacement for each mm of z."""
        x, y = np.outer(u_mm, self.axes[0]), np.outer(v_mm, self.axes[1])
        distance_x, distance_y = self.source_distances_mm
        return self.isocenter_mm + x + y, self.axes[2] + x / distance_x + y / distance_y
